package sim

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

var (
	schedules = flag.Uint64("schedules", 200, "how many schedules to run")
	firstSeed = flag.Uint64("seed", 0, "the seed of the first")
)

var errWrongData = errors.New("a write is lost or invented")

// run plays one schedule: a period of faults, and then one without, in which every move must end by itself.
func run(seed uint64, s omission, setups ...func(*world)) (*world, error) {
	w := newWorld(seed, s)
	defer w.stop()
	for _, setup := range setups {
		setup(w)
	}
	failed := func() bool { return w.failure != nil }
	w.every(60*time.Millisecond, w.operate)
	w.every(pick(w, []time.Duration{200 * time.Millisecond, time.Second}), w.injectFault)
	w.runUntil(faultPeriod, failed)

	w.faultRate, w.slowness = 0, 0
	if !w.runUntil(time.Minute, func() bool { return failed() || len(w.state.Active()) == 0 }) {
		return w, fmt.Errorf("move %+v never ended", *w.state.Active()[0])
	}
	// Whoever was stopped wakes up, and whatever was sent arrives.
	w.runUntil(9*time.Second, failed)
	if failed() {
		return w, w.failure
	}
	return w, w.audit()
}

func TestNoScheduleLosesAWrite(t *testing.T) {
	testenv.SkipIfShort(t)
	seen, commands := map[control.Kind]int{}, 0
	for seed := *firstSeed; seed < *firstSeed+*schedules; seed++ {
		w, err := run(seed, none)
		if err != nil {
			t.Fatalf("%s\nseed %d: %v\nreplay it with: go test ./internal/test/sim -run NoSchedule -seed %[2]d -schedules 1",
				strings.Join(w.story, "\n"), seed, err)
		}
		for kind, count := range w.seen {
			seen[kind] += count
		}
		commands += w.commands
	}
	t.Logf("%d schedules, %d commands, steps taken: %v", *schedules, commands, seen)
	for _, kind := range []control.Kind{control.KindSwitch, control.KindAbort, control.KindRollback, control.KindSplit, "kill", "rescue"} {
		if *schedules >= 100 && uint64(seen[kind]) < *schedules/100 {
			t.Errorf("only %d of %q: the schedules have stopped reaching it", seen[kind], kind)
		}
	}
}

func TestASeedGivesOneHistory(t *testing.T) {
	for seed := range uint64(5) {
		first, _ := run(seed, none)
		second, _ := run(seed, none)
		if !slices.Equal(first.story, second.story) || first.commands != second.commands || first.commands == 0 {
			t.Errorf("seed %d told two stories", seed)
		}
	}
}

// An omission takes one safeguard away, from outside the code under test.
type omission string

const (
	none        omission = ""
	noFence     omission = "fence"
	noMarker    omission = "marker"
	noDrain     omission = "drain"
	noTokens    omission = "tokens"
	noOwnership omission = "ownership record"
	noReplicas  omission = "wait for replicas"
	noStreams   omission = "second copy of streams"
)

func (s omission) store(intact store.Store) store.Store { return weakenedStore{intact, s} }

type weakenedStore struct {
	store.Store
	omission omission
}

func (s weakenedStore) Clients(ctx context.Context) ([]store.Client, error) {
	if s.omission == noFence {
		return nil, nil
	}
	return s.Store.Clients(ctx)
}

func (s weakenedStore) Read(ctx context.Context, token store.Token, keys []string, budget, maxKey int) ([]store.Entry, error) {
	entries, err := s.Store.Read(ctx, token, keys, budget, maxKey)
	for i := range entries {
		entries[i].ChangesUnannounced = entries[i].ChangesUnannounced && s.omission != noStreams
	}
	return entries, err
}

func TestEverySafeguardIsNeeded(t *testing.T) {
	testenv.SkipIfShort(t)
	const tries = 3000
	for _, missing := range []omission{noFence, noMarker, noDrain, noTokens, noStreams} {
		t.Run(string(missing), func(t *testing.T) {
			for seed := range uint64(tries) {
				if _, err := run(seed, missing); errors.Is(err, errWrongData) {
					t.Logf("caught by seed %d: %v", seed, err)
					return
				}
			}
			t.Errorf("%d schedules without the %s lost no write", tries, missing)
		})
	}
}
