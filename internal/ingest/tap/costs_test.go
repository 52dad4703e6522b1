package tap

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

type serverKind struct {
	start redistest.Starter
	args  []string
	// source is what is expected to divide the load, with or without scripts among the commands.
	source  Source
	scripts bool
}

var withSlotStats = []string{"--cluster-slot-stats-enabled", "yes"}

var serverKinds = map[string]serverKind{
	"Redis 7":                                 {testenv.Redis, nil, Monitor, true},
	"Redis 8 with slot statistics":            {testenv.Redis8, withSlotStats, SlotStats, false},
	"Valkey with slot statistics":             {testenv.Valkey, withSlotStats, SlotStats, false},
	"Valkey with slot statistics and scripts": {testenv.Valkey, withSlotStats, Monitor, true},
}

func commandMicros(s *clustertest.Server, names ...string) (micros float64) {
	for line := range strings.Lines(s.Must("INFO", "commandstats")) {
		name, value, _ := strings.Cut(strings.TrimPrefix(line, "cmdstat_"), ":")
		for _, wanted := range names {
			if name == wanted {
				micros += subfields(value).number("usec")
			}
		}
	}
	return micros
}

func atLeast(t *testing.T, what string, got, least float64) {
	t.Helper()
	if !(got >= least) {
		t.Errorf("%s: %.6g, want %.6g or more", what, got, least)
	}
}

// The slots of the costs test.
const largeValue, smallValue, longList, shortList, longLoop, shortLoop, channel ring.Slot = 1, 2, 3, 4, 5, 6, 7

func TestCostsGoToTheSlotsThatCauseThem(t *testing.T) {
	testenv.SkipIfShort(t)
	clustertest.Together(t, serverKinds, func(t *testing.T, kind serverKind) {
		const valueBytes, messageBytes = 20_000, 1000
		c := clustertest.Start(t, kind.start, clustertest.Options{Args: kind.args})
		tap, server, tag := tapOfFirstNode(t, highDuty, c), c.Servers[0], clustertest.Tag
		server.Must("SET", tag(largeValue), redistest.Value(0, valueBytes))
		server.Must("SET", tag(smallValue), "v")
		server.Must("EVAL", "for i = 1, 30000 do redis.call('rpush', KEYS[1], i) end", 1, tag(longList))
		server.Must("RPUSH", tag(shortList), 1)
		for range 3 {
			subscriber := server.SSubscribe(t.Context(), tag(channel))
			defer subscriber.Close()
			must.Get(subscriber.Receive(t.Context()))
			go func() {
				for range subscriber.Channel() { // it only has to read
				}
			}()
		}
		meter := NewMeter(tap.node, tap.world)
		defer meter.Close()
		must.Get(meter.Read(t.Context()))
		before := commandMicros(server, "get", "lpos", "eval", "spublish")

		const loop = "for i = 1, ARGV[1] do end return redis.call('strlen', KEYS[1])"
		round := paced(t, func() {
			batch := server.Pipeline()
			batch.Get(t.Context(), tag(largeValue))
			if kind.scripts {
				batch.Eval(t.Context(), loop, []string{tag(longLoop)}, 100_000)
				batch.Eval(t.Context(), loop, []string{tag(shortLoop)}, 1)
			}
			batch.Get(t.Context(), tag(smallValue))
			batch.Do(t.Context(), "LPOS", tag(longList), "absent")
			batch.Do(t.Context(), "LPOS", tag(shortList), "absent")
			batch.SPublish(t.Context(), tag(channel), strings.Repeat("m", messageBytes))
			_, _ = batch.Exec(t.Context()) // LPOS finds nothing
		})
		sum, rounds := measure(t, tap, round)
		micros, usage := commandMicros(server, "get", "lpos", "eval", "spublish")-before, must.Get(meter.Read(t.Context()))
		requests, bytesIn := 5.0, messageBytes+200.0
		if kind.scripts {
			requests, bytesIn = requests+2, bytesIn+220
		}

		if sum.source != kind.source {
			t.Errorf("measured by %s", sum.source)
		}
		near(t, "accesses", sum.total, requests*rounds, 0.1)
		near(t, "requests", usage.Requests, requests*rounds, 0.02)
		near(t, "bytes out", sum.cost.bytesOut, (valueBytes+3*messageBytes+200)*rounds, 0.05)
		near(t, "the meter's bytes out", usage.BytesOut, (valueBytes+3*messageBytes+200)*rounds, 0.05)
		near(t, "bytes in", sum.cost.bytesIn, bytesIn*rounds, 0.1)
		near(t, "the large value's bytes out", sum.costs[largeValue].bytesOut, valueBytes*rounds, 0.15)
		near(t, "the channel's bytes out", sum.costs[channel].bytesOut, 3*messageBytes*rounds, 0.3)
		near(t, "the channel's bytes in", sum.costs[channel].bytesIn, messageBytes*rounds, 0.25)
		// The server times commands by the wall clock. On a busy machine that is more than its processor time.
		if most := min(micros, 1e6*usage.CPUSeconds); sum.cost.micros > 1.01*most || sum.cost.micros < 0.6*most {
			t.Errorf("commands took %.0f µs, want about %.0f", sum.cost.micros, most)
		}
		// For the same reason, one pause of the server can outweigh all the rest, so the median of three measurements counts.
		var lists, loops []float64
		for {
			lists = append(lists, sum.costs[longList].micros/sum.costs[shortList].micros)
			loops = append(loops, sum.costs[longLoop].micros/sum.costs[shortLoop].micros)
			if len(lists) == 3 {
				break
			}
			sum, _ = measure(t, tap, round)
		}
		atLeast(t, "the long list's time over the short one's", slices.Sorted(slices.Values(lists))[1], 4)
		if kind.scripts {
			atLeast(t, "the long loop's time over the short one's", slices.Sorted(slices.Values(loops))[1], 2)
		}
	})
}

// paced leaves the machine to other tests between rounds.
func paced(t *testing.T, round func()) func() {
	return func() {
		round()
		pause, cancel := context.WithTimeout(t.Context(), Tick/100)
		defer cancel()
		<-pause.Done()
	}
}

func TestAReplicasReadsAreItsNodesLoad(t *testing.T) {
	t.Parallel()
	c := clustertest.Start(t, testenv.Redis, clustertest.Options{Replicas: true})
	tap, primary := tapOfFirstNode(t, highDuty, c), c.Servers[0]
	replica, meter := c.ReplicaOf(primary), NewMeter(tap.node, tap.world)
	defer meter.Close()
	reader := replica.Conn()
	defer reader.Close()
	must.Get(reader.ReadOnly(t.Context()).Result())
	first := must.Get(meter.Read(t.Context()))
	write := func() { primary.Must("SET", clustertest.Tag(1), strings.Repeat("v", 5000)) }
	sum, rounds := measure(t, tap, paced(t, func() {
		write()
		for range 3 {
			reader.Get(t.Context(), clustertest.Tag(2))
		}
	}))
	usage := must.Get(meter.Read(t.Context()))
	near(t, "accesses", sum.total, 4*rounds, 1e-6)
	near(t, "requests", usage.Requests, 4*rounds, 1e-9)
	near(t, "bytes in", usage.BytesIn, 5100*rounds, 0.02)
	atLeast(t, "the key that is read on the replica", sum.keys["read "+clustertest.Tag(2)], 0.2*rounds)
	if usage.Servers != 2 || usage.PrimaryCPUSeconds >= usage.CPUSeconds || usage.BytesOut > 500*rounds {
		t.Errorf("after %v rounds: %+v", rounds, usage)
	}

	replica.Kill()
	sum, rounds = measure(t, tap, paced(t, write))
	later := must.Get(meter.Read(t.Context()))
	near(t, "accesses without the replica", sum.total, rounds, 1e-6)
	near(t, "requests without the replica", later.Requests-usage.Requests, rounds, 1e-9)
	if later.Series != first.Series || later.Servers != 1 || !strings.Contains(fmt.Sprint(later.Unseen), "replica "+replica.Addr) {
		t.Errorf("%+v", later)
	}
}

func TestAStandaloneNodesReplicaIsFoundAndARestartBeginsASeries(t *testing.T) {
	t.Parallel()
	primary := testenv.Redis(t, "--repl-diskless-sync-delay", "0")
	node := control.Node{Name: "a", Addr: primary.Addr}
	meter := NewMeter(node, newTap(highDuty, node, controltest.NewLog(t, node).State).world)
	defer meter.Close()
	first := must.Get(meter.Read(t.Context()))
	host, port, _ := strings.Cut(primary.Addr, ":")
	replica := redistest.Connect(t, testenv.Redis(t, "--replicaof", host, port).Addr)
	testenv.Eventually(t, func() error {
		if usage := must.Get(meter.Read(t.Context())); usage.Servers != 2 {
			return fmt.Errorf("%+v", usage)
		}
		return nil
	})
	redistest.Connect(t, primary.Addr).Fill("k", 1000, 10_000)
	replica.Must("EXISTS", "k")
	usage := must.Get(meter.Read(t.Context()))
	near(t, "requests", usage.Requests, 1001, 1e-9)
	near(t, "data", float64(usage.DataBytes-first.DataBytes), 1000*10_300, 0.1)

	primary.Restart()
	testenv.Eventually(t, func() error {
		later, err := meter.Read(t.Context())
		if err == nil && (later.Series == first.Series || later.Requests != 0) {
			t.Errorf("after a restart: %+v", later)
		}
		return err
	})
}
