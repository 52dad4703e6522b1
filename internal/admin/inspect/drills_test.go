package inspect

import (
	"encoding/json"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/tap"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/drill"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

var allDrills = flag.Bool("all-drills", false, "inspect every drill for 30 seconds, on several kinds of server")

// A planted is a trouble that a drill has. Its node is an index, or anyNode.
type planted struct {
	node     int
	resource resource.Kind
	cause    Cause
	name     string
	share    float64
}

const anyNode = -1

// A truth is what a drill's diagnosis must begin with, in any order, and the first remedy for it.
type truth struct {
	troubles []planted
	remedy   Remedy
}

func troubleOnFirst(kind resource.Kind, cause Cause, name string) truth {
	return truth{[]planted{{0, kind, cause, name, 1}}, MoveSlots}
}

var (
	emptyNodes = truth{[]planted{{anyNode, resource.Requests, EmptyNodes, "", 0}}, MoveSlots}
	truths     = map[string]truth{
		"costly-commands":      troubleOnFirst(resource.CPU, OneCommand, "lpos"),
		"large-values":         troubleOnFirst(resource.Network, OnePattern, "k:*"),
		"one-node-nearly-full": troubleOnFirst(resource.Memory, OnePattern, "k:*"),
		"three-troubles": {[]planted{
			{0, resource.CPU, OneCommand, "lpos", 1}, {1, resource.Memory, OnePattern, "archive:*", 1}, {2, resource.Network, OnePattern, "page:*", 1},
		}, MoveSlots},
		"full-cache":         troubleOnFirst(resource.Requests, OnePattern, "k:*"),
		"double-the-cluster": emptyNodes,
		"one-more-primary":   emptyNodes,
		// The tenant's 60% are on a node with a third of the rest.
		"one-large-tenant":  {[]planted{{anyNode, resource.Requests, OneTag, "acme", 0.6 / (0.6 + 0.4/3)}}, SplitTag},
		"reads-on-replicas": troubleOnFirst(resource.Requests, OnePattern, "k:*"),
		"nothing-wrong":     {nil, Nothing},
		"costly-script":     troubleOnFirst(resource.CPU, OneCommand, "eval"),
		"sharded-pubsub":    troubleOnFirst(resource.Requests, OnePattern, "room:*"),
		"monitor-denied":    troubleOnFirst(resource.Requests, OneCommand, "get"),
		"hot-counter":       {[]planted{{1, resource.Requests, OneKey, "", 0.5 / (0.5 + 0.5/3)}}, SplitKey},
	}
)

// hotCounter has half of its requests for one key of node 1.
var hotCounter = drill.Drill{Name: "hot-counter", Primaries: 3, Workload: func(l drill.Layout) drill.Workload {
	hot, others := l.KeysOn(1, 1, "visits")[0], slices.Concat(l.KeysOn(0, 500, "k"), l.KeysOn(1, 500, "k"), l.KeysOn(2, 500, "k"))
	return drill.Workload{Rate: 1000, Next: func(r *rand.Rand) []string {
		if r.IntN(2) == 0 {
			return []string{"INCR", hot}
		}
		return []string{"GET", others[r.IntN(len(others))]}
	}}
}}

func configFor(watch time.Duration) Config {
	return Config{For: watch, Tap: tap.Defaults(), Servers: redisstore.NewDialer("", "", nil)}
}

func inspectDrill(t *testing.T, name string, setup drill.Setup, cfg Config) {
	d, known := drill.Named(name)
	if !known {
		d = hotCounter
	}
	f := drill.Start(t, d, setup)
	f.Join()
	if setup.Ring {
		for _, n := range f.Nodes {
			cfg.Nodes = append(cfg.Nodes, control.Node{Name: n.Name, Addr: n.Addr})
		}
	} else {
		cfg.Seeds = []string{f.Nodes[0].Addr}
	}
	got, want := must.Get(Run(t.Context(), cfg)), truths[name]
	defer func() {
		if t.Failed() || testing.Verbose() {
			t.Logf("%s\n%s\n%s\n%q", must.Get(json.Marshal(got.Troubles)), must.Get(json.Marshal(got.Resources)), got.Advice, got.Unseen)
		}
	}()
	if len(got.Troubles) < len(want.troubles) || len(want.troubles) == 0 && len(got.Troubles) > 0 || len(got.Nodes) != len(f.Nodes) {
		t.Fatalf("%d troubles on %d nodes", len(got.Troubles), len(got.Nodes))
	}
	for _, p := range want.troubles {
		matches := func(t Trouble) bool {
			return t.Resource == p.resource && t.Cause == p.cause && math.Abs(t.Share-p.share) <= 0.05 &&
				(p.node == anyNode || t.Node == f.Nodes[p.node].Name) && (p.name == "" || t.Culprit.Key == p.name)
		}
		if !slices.ContainsFunc(got.Troubles[:len(want.troubles)], matches) {
			t.Errorf("the first troubles lack %+v", p)
		}
	}
	if got.Advice[0].Remedy != want.remedy {
		t.Errorf("the first remedy is not %s", want.remedy)
	}
}

func TestPlantedCausesAreNamed(t *testing.T) {
	testenv.SkipIfShort(t)
	cases := map[string]drill.Setup{
		"one-large-tenant":     {Start: testenv.Valkey, SlotStats: true},
		"large-values":         {Start: testenv.Redis},
		"one-node-nearly-full": {Start: testenv.Redis},
		"hot-counter":          {Start: testenv.Redis, Ring: true},
		"nothing-wrong":        {Start: testenv.Redis},
	}
	names := map[string]string{}
	for name := range cases {
		names[name] = name
	}
	cfg := configFor(10 * time.Second)
	cfg.Tap.Duty = 0.9 // as many samples as the defaults take
	clustertest.Together(t, names, func(t *testing.T, name string) { inspectDrill(t, name, cases[name], cfg) })
}

func TestEveryDrill(t *testing.T) {
	if !*allDrills {
		t.Skip("it takes minutes: say -all-drills")
	}
	for on, setup := range map[string]drill.Setup{
		"Redis 7": {Start: testenv.Redis}, "Redis 8 with statistics": {Start: testenv.Redis8, SlotStats: true}, "Valkey": {Start: testenv.Valkey},
	} {
		for name := range truths {
			t.Run(fmt.Sprint(on, "/", name), func(t *testing.T) {
				t.Parallel()
				inspectDrill(t, name, setup, configFor(30*time.Second))
			})
		}
	}
}
