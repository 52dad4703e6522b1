package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
)

// A keyFleet is a planner and two analyzers, each a process, and a producer.
type keyFleet struct {
	t         testing.TB
	planner   *daemon
	analyzers [2]*daemon
	producer  *events.Producer
}

func startKeyFleet(t testing.TB, broker string) *keyFleet {
	cfg := testenv.Fleet(t, broker)
	_, nodes := startNodes(t, testenv.Redis, "a", "b")
	common := " --session-timeout 6s --brokers " + broker + " --fleet " + cfg.Fleet
	f := &keyFleet{t: t, planner: start(t, "planner"+common+nodes), producer: must.Get(cfg.Producer(events.ProducerConfig{}))}
	t.Cleanup(func() { _ = f.producer.Close(context.Background()) }) // what matters was flushed
	for i := range f.analyzers {
		f.analyzers[i] = start(t, "analyzer"+common)
	}
	f.planner.awaitReady()
	for _, a := range f.analyzers {
		a.awaitReady()
		testenv.Eventually(t, func() error {
			if held := a.metric("foreshard_analyzer_partitions"); held != 2 {
				return fmt.Errorf("an analyzer has %v partitions", held)
			}
			return nil
		})
	}
	return f
}

// ask makes a request, which is a POST if it has a body, and returns the status and the answer.
func (f *keyFleet) ask(path, body string, answer any) (int, string) {
	method := map[bool]string{true: http.MethodGet, false: http.MethodPost}[body == ""]
	response, err := http.DefaultClient.Do(must.Get(http.NewRequest(method, "http://"+f.planner.http+path, strings.NewReader(body))))
	if err != nil {
		f.t.Fatal(err)
	}
	defer response.Body.Close()
	text := must.Get(io.ReadAll(response.Body))
	if answer != nil && response.StatusCode == http.StatusOK {
		must.Get(0, json.Unmarshal(text, answer))
	}
	return response.StatusCode, string(text)
}

// awaitHot sends a Zipf stream from many clients, with every fifth access to key if hot is set, until key is
// shown as hot or is not. It returns how long that took.
func (f *keyFleet) awaitHot(key string, hot bool) time.Duration {
	next, began := testenv.Zipf(1, 0.9, 1000), time.Now()
	for pace := time.Tick(20 * time.Millisecond); time.Since(began) < testenv.WaitTimeout; <-pace {
		for i := range 50 {
			e := events.Event{Time: time.Now(), Key: fmt.Append(nil, "k", next()), Client: uint64(1 + i)}
			if hot && i%5 == 0 {
				e.Key = []byte(key)
			}
			f.producer.Record(e)
		}
		var answer api.Hot
		f.ask("/v1/hot", "", &answer)
		shown := false
		for _, k := range answer.Keys {
			shown = shown || k.Bytes() == key
		}
		if shown == hot && answer.Rate > 0 {
			return time.Since(began)
		}
	}
	f.t.Fatalf("%q is not shown as hot: %t", key, hot)
	return 0
}

const visitors = 200

// visit has each visitor go through the same three keys and one of its own, over the last two minutes.
func (f *keyFleet) visit(round int) {
	for visitor := range visitors {
		at := time.Now().Add(time.Duration(visitor-visitors) * 600 * time.Millisecond)
		for _, key := range []string{"home", "\xffsale", "cart", fmt.Sprint("token:", round*visitors+visitor)} {
			f.producer.Record(events.Event{Time: at, Key: []byte(key), Client: uint64(1000*(1+round) + visitor)})
		}
	}
	must.Get(0, f.producer.Flush(f.t.Context()))
}

func (f *keyFleet) awaitTotal(want float64) {
	f.t.Helper()
	testenv.Eventually(f.t, func() error {
		var answer api.Keys
		_, text := f.ask("/v1/keys?key=never&key="+url.QueryEscape("\xffsale"), "", &answer)
		if len(answer.Keys) != 2 || answer.Keys[1].Total < want {
			return fmt.Errorf("want a total of %v in %s", want, text)
		}
		if k := answer.Keys[1]; k.Total != want || k.LastHour != want || k.LastDay != want || !k.Complete || k.Base64 != "/3NhbGU=" ||
			time.Since(k.LastAccess) > 2*testenv.WaitTimeout || len(k.Recent) != 16 || answer.Keys[0].Tracked {
			f.t.Fatalf("want a total of %v in %s", want, text)
		}
		return nil
	})
}

func TestKeysAcrossAnalyzersOnRealKafka(t *testing.T) {
	t.Parallel()
	f := startKeyFleet(t, testenv.Kafka(t).Addr)
	awaitHealth := func(d *daemon, want string) {
		testenv.Eventually(t, func() error {
			if health := must.Get(d.get("/health")); !strings.Contains(health, want) {
				return fmt.Errorf("/health says %q, not %q", health, want)
			}
			return nil
		})
	}
	awaitHealth(f.planner, "models: reuse untrained, sequence untrained")
	for round := range 3 {
		f.visit(round)
	}
	f.awaitTotal(3 * visitors)
	awaitHealth(f.planner, "models: reuse trained, sequence trained")

	f.visit(3)
	f.analyzers[0].Kill()
	f.visit(4)
	f.awaitTotal(5 * visitors)
	f.analyzers[1].stop()
	f.planner.stop()
	f.analyzers[1].Restart()
	f.planner.Restart()
	f.planner.awaitReady()
	awaitHealth(f.analyzers[1].awaitReady(), "models: reuse trained, sequence trained")
	f.visit(5)
	f.awaitTotal(6 * visitors)

	var next api.Next
	if _, text := f.ask("/v1/predict/next", `{"sequence": ["home", {"key_base64": "/3NhbGU="}]}`, &next); !next.Trained || len(next.Keys) != 1 ||
		next.Keys[0].Key != "cart" || next.Keys[0].Probability < 0.9 {
		t.Errorf("next: %s", text)
	}
	var reuse api.Reuse
	body := fmt.Sprintf(`{"keys": ["home", {"key": "token:x", "accesses": [%d]}]}`, time.Now().Unix())
	if _, text := f.ask("/v1/predict/reuse", body, &reuse); !reuse.Trained || reuse.Evict.Key != "token:x" || reuse.Confidence < 0.5 ||
		reuse.Keys[0].History != "tracked" || reuse.Keys[1].History != "given" {
		t.Errorf("reuse: %s", text)
	}
	for _, c := range []struct{ path, body, want string }{
		{"/v1/predict/reuse", `{}`, "400 keys must list"},
		{"/v1/predict/reuse", `{"keys": [7]}`, "400 neither a string"},
		{"/v1/predict/reuse", `{"keys": [{"key": "a", "accesses": ["soon"]}]}`, "400 soon"},
		{"/v1/predict/reuse", `{"keys": ["a"], "within": 1}`, "400 unknown field"},
		{"/v1/predict/reuse", `{"keys": ["a"], "within_seconds": -1}`, "400 within_seconds"},
		{"/v1/predict/next", `{"sequence": ["a"], "client": "me"}`, "400 read-heavy"},
		{"/v1/predict/next", `{"sequence": ["` + strings.Repeat("a", 4<<20) + `"]}`, "413 is over"},
		{"/v1/keys?limit=0", "", "400 limit"},
		{"/v1/keys?key=%zz", "", "400 percent-encode"},
		{"/v1/keys?limit=1", "", "200 1200"},
		{"/v1/models", "", `200 "trained":true`},
	} {
		status, text := f.ask(c.path, c.body, nil)
		if code, part, _ := strings.Cut(c.want, " "); strconv.Itoa(status) != code || !strings.Contains(text, part) {
			t.Errorf("%s %.60s: %d %s", c.path, c.body, status, text)
		}
	}

	f.awaitHot("\x1b[2J", true)
	f.planner.says("hot", `"\x1b[2J"`, "READS/S")
	f.awaitHot("\x1b[2J", false)
}

// BenchmarkHotKeyDelay times a key from its first access to the API's showing it, and from its last to its going.
func BenchmarkHotKeyDelay(b *testing.B) {
	f := startKeyFleet(b, testenv.Kafka(b).Addr)
	var shown, gone []time.Duration
	for f.awaitHot("k0", true); b.Loop(); {
		time.Sleep(time.Duration(len(shown)%5) * 230 * time.Millisecond) // to begin at each point of a tick
		key := fmt.Sprint("hot", len(shown))
		shown, gone = append(shown, f.awaitHot(key, true)), append(gone, f.awaitHot(key, false))
	}
	b.ReportMetric(slices.Max(shown).Seconds(), "most-s-until-shown")
	b.ReportMetric(slices.Max(gone).Seconds(), "most-s-until-gone")
}

func TestNearCacheTakesAHotKeyOffItsNode(t *testing.T) {
	const reads = 30_000
	nodes, flags := startNodes(t, testenv.Redis, "a", "b", "c")
	addr := testenv.FreeAddr(t)
	line, client := "foreshard run --proxy "+addr+" --data-dir "+t.TempDir()+flags, redistest.Connect(t, addr)
	s := start(t, line+" --near-cache 10000").awaitReady()
	client.Fill("k", storedKeys, 10)
	client.Must("SET", "hot", "value")
	owner := nodes[slices.IndexFunc(nodes, func(n node) bool { return n.client.Must("EXISTS", "hot") == "1" })].client
	commands := func() float64 {
		_, rest, _ := strings.Cut(owner.Must("INFO", "stats"), "total_commands_processed:")
		return must.Get(strconv.ParseFloat(strings.Fields(rest)[0], 64))
	}
	play := func() float64 {
		before, next := commands(), testenv.Zipf(1, 0, storedKeys)
		for range reads / 20 {
			batch := client.Pipeline()
			for range 10 {
				batch.Get(t.Context(), "hot")
				batch.Get(t.Context(), fmt.Sprint("k", next()))
			}
			must.Get(batch.Exec(t.Context()))
		}
		return commands() - before
	}
	testenv.Eventually(t, func() error {
		if leases := s.metric("foreshard_near_cache_leases"); leases != 3 {
			return fmt.Errorf("%v leases", leases)
		}
		return nil
	})
	with := play()
	testenv.Eventually(t, func() error {
		play()
		var hot api.Hot
		must.Get(0, json.Unmarshal([]byte(s.says("hot --json")), &hot))
		if len(hot.Keys) != 1 || hot.Keys[0].Key != "hot" || hot.Keys[0].Reads > hot.Keys[0].Cached/100 || hot.Rate > hot.Keys[0].Cached/2 {
			return fmt.Errorf("the key should be hot, and no load: %+v", hot)
		}
		return nil
	})

	s.stop()
	start(t, line).awaitReady()
	client = redistest.Connect(t, addr)
	without := play()
	t.Logf("the node ran %.0f commands, and %.0f with the near cache: %.1f times fewer", without, with, without/with)
	if without < 5*with {
		t.Error("that is less than fivefold")
	}
}
