package release

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// A surface is what a build's running programs have shown.
type surface struct {
	routes, metrics, description facts
	answers                      answers
}

func TestRoutesMetricsAndAnswersRemain(t *testing.T) {
	eachRelease(t, func(t *testing.T, released build) {
		next := today(t)
		var before, now surface
		// Each subtest ends its own processes.
		if !t.Run("released", func(t *testing.T) { before = observe(t, released, released) }) ||
			!t.Run("today", func(t *testing.T) { now = observe(t, next, released) }) {
			return
		}
		for _, route := range routesOf(t, released) {
			if !before.routes["foreshard run serves "+route] {
				t.Errorf("the release's code has the route %s, which was not found on its port", route)
			}
		}
		wantKept(t, before.routes, now.routes, "ingest serves POST /v1/events", "planner serves POST /v1/plans/{id}/approve")
		wantKept(t, before.metrics, now.metrics, `migrator: foreshard_migrator_moves_total has outcome="moved"`)
		wantKept(t, before.description, now.description, "GET /v1/status 200 application/json.nodes[].name is of type [string]")
		wantNoneLost(t, before.answers.lostIn(now.answers, inSource(t, released, `json:"(\w+),omit`)))
		t.Logf("%d fields of answers compared", len(before.answers))
	})
}

// observe operates a ring with a build's stages apart, and a cluster with its `foreshard run`.
// It looks for the routes and metrics that the release has.
func observe(t *testing.T, b, released build) surface {
	ring, cluster, broker := newRing(t), newCluster(t), testenv.EmbeddedKafka(t)
	all := cluster.run(b, t.TempDir(), "")
	programs := ring.startStages(b, broker, "--interval 1s", "--interval 1s")
	programs["foreshard proxy"] = ring.startProxy(b, broker, "--near-cache 100 --near-cache-prefix cached:")
	programs["foreshard run"] = all.awaitReady()
	planner := programs["planner"]
	onRing, onCluster := ring.startTraffic(planner.placement()), cluster.startTraffic(all.placement())

	for d, tr := range map[*daemon]*traffic{planner: onRing, all: onCluster} {
		d.answerProposal("cancel")
		d.rollBack(d.move(tr.few, tr.names[1]))
		d.cancelMove(tr.few, tr.names[1])
		d.complete(d.answerProposal("approve"))
		for _, command := range []string{"status", "plans", "history", "doctor"} {
			d.do(command)
		}
		d.do("hot", "--all")
	}
	onCluster.stop()
	planner.joinAndLeave()
	planner.do("audit")
	planner.do("adopt", "--yes")
	planner.do("node set", ring.names[0], "requests=10") // a node over its capacity has two more metrics

	s := surface{routes: facts{}, metrics: facts{}, answers: planner.answers}
	s.awaitMetrics(t, programs, documentedMetrics(released))
	s.description = readDescription(t, must.Get(planner.get("/v1/openapi.yaml")))
	s.askRoutes(t, programs, routesOf(t, released))
	for _, proposal := range topicValues(t, broker, kafka.Plans) {
		check(t, s.answers.add("the plans topic", proposal))
	}
	loaded, err := b.run("ingest --json --brokers " + broker + " " + writeTrace(t))
	check(t, err)
	check(t, s.answers.add("ingest", loaded))
	for path, f := range all.answers {
		if f.parent != "" {
			f.parent = "in a cluster, " + f.parent
		}
		s.answers["in a cluster, "+path] = f
	}
	check(t, foldsAlike(t, released, controlRecords(t, broker)))
	check(t, foldsAlike(t, released, controlRecords(t, all.embeddedBroker())))
	return s
}

// awaitMetrics scrapes the programs until each wanted metric has been seen, since some appear only after a few windows.
func (s surface) awaitMetrics(t *testing.T, programs map[string]*daemon, wanted facts) {
	seen := facts{}
	testenv.Eventually(t, func() error {
		for program, d := range programs {
			// Of `foreshard run`, only the tap's metrics are not those of a stage that also runs apart.
			prefix := "foreshard_"
			if program == "foreshard run" {
				prefix += "tap_"
			}
			for _, name := range readMetrics(s.metrics, program, prefix, must.Get(d.get("/metrics"))) {
				seen[name] = true
			}
		}
		if absent := wanted.without(seen); len(absent) > 0 || len(wanted) == 0 {
			return fmt.Errorf("no program has these of the release's %d metrics: %q", len(wanted), absent)
		}
		return nil
	})
}

// askRoutes notes which program serves which route, and the answers of those that change nothing in the fleet.
func (s surface) askRoutes(t *testing.T, programs map[string]*daemon, routes []string) {
	ask := func(d *daemon, route, body string) {
		method, path, _ := strings.Cut(route, " ")
		answer, err := d.request(method, path, body)
		check(t, err)
		if strings.HasPrefix(answer.header.Get("Content-Type"), "application/json") {
			check(t, s.answers.add(fmt.Sprint(route, " ", answer.code), answer.body))
		}
	}
	for program, d := range programs {
		if d.serves("GET /v1/no-such-route") {
			t.Errorf("%s seems to serve any route, so a lost one would go unnoticed", program)
		}
		for _, route := range slices.DeleteFunc(slices.Clone(routes), func(route string) bool { return !d.serves(route) }) {
			s.routes.add("%s serves %s", program, route)
			if program == "planner" && strings.HasPrefix(route, http.MethodGet+" /v1/") {
				ask(d, route, "")
			}
		}
	}
	ask(programs["ingest"], "POST /v1/events", `{"key":"user:1"}`)
	ask(programs["ingest"], "POST /v1/events", `not an event`)
}
