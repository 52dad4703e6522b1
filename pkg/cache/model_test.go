package cache

import (
	"bytes"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

func loop(keys int) func(int) string { return func(i int) string { return word(i % keys) } }

// sessionsAndPages mixes keys that are never read again with some that are, which only the prefix tells apart at first.
func sessionsAndPages(seed uint64) func(int) string {
	random, next := rand.New(rand.NewPCG(seed, 0)), 0
	var pending [400]string
	return func(i int) (key string) {
		next++
		key, pending[i%len(pending)] = pending[i%len(pending)], ""
		if key != "" {
			return key
		}
		if random.IntN(4) != 0 {
			return "once:" + word(next)
		}
		pending[i%len(pending)] = "twice:" + word(next)
		return pending[i%len(pending)]
	}
}

func TestItLearnsWhatRecencyAndFrequencyCannotTell(t *testing.T) {
	for name, c := range map[string]struct {
		keys    func() func(int) string
		atLeast float64
	}{
		"a loop":   {func() func(int) string { return loop(150) }, 0.47},
		"a prefix": {func() func(int) string { return sessionsAndPages(1) }, 0.145},
	} {
		lru, learned := newFixture(t, Config[string]{Size: 100, Policy: LRU}), newFixture(t, Config[string]{Size: 100})
		if ofLRU, hits := lru.read(8000, c.keys()), learned.read(8000, c.keys()); ofLRU > 0 || hits < c.atLeast {
			t.Errorf("%s: it hits %.3f, and LRU %.3f", name, hits, ofLRU)
		}
	}
}

func TestItLearnsTheHourAndTheWeekday(t *testing.T) {
	for name, span := range map[string]time.Duration{"hour": time.Hour, "weekday": 24 * time.Hour} {
		r := newFixture(t, Config[string]{Size: 100})
		// In every other span each key is read twice running, and otherwise once.
		r.read(16384, func(i int) string {
			r.now = time.Unix(0, 0).Add(time.Duration((i+128)/512%2) * span)
			if i/512%2 == 0 {
				return word(i - i%2)
			}
			return word(i)
		})
		if m := r.Stats().Model; m.Accuracy < 0.85 || m.Precision < 0.75 || m.Recall < 0.7 {
			t.Errorf("%s: %+v", name, m)
		}
	}
}

func TestItFallsBackWhileUntrainedOrLosing(t *testing.T) {
	r, lru := newFixture(t, Config[string]{Size: 100}), newFixture(t, Config[string]{Size: 100, Policy: LRU})
	r.read(200, loop(150))
	if r.Stats().Model.Leading || r.Stats().Hits != 0 {
		t.Errorf("untrained: %+v", r.Stats())
	}
	r.read(16000, loop(150))
	if !r.Stats().Model.Leading {
		t.Errorf("on a loop: %+v", r.Stats())
	}
	// The model has learned to evict what was just read. Now that is the worst to evict.
	recent, fellBack := func(i int) string { return word(1000 + i/2 - i%2*40) }, false
	hits := r.read(3000, func(i int) string {
		fellBack = fellBack || !r.Stats().Model.Leading
		return recent(i)
	})
	if ofLRU := lru.read(3000, recent); !fellBack || hits < ofLRU-0.08 {
		t.Errorf("it fell back: %t, and hits %.3f where LRU hits %.3f", fellBack, hits, ofLRU)
	}
	r.read(20000, loop(150))
	if !r.Stats().Model.Leading {
		t.Errorf("on the loop again: %+v", r.Stats())
	}
}

func save(t *testing.T, r *fixture) []byte {
	var saved bytes.Buffer
	if err := r.SaveModel(&saved); err != nil {
		t.Fatal(err)
	}
	return saved.Bytes()
}

func TestASavedModelStartsWarm(t *testing.T) {
	for _, cfg := range []Config[string]{{Size: 100}, {Size: 100, Policy: LRU, Prefetch: true}} {
		old, cold, warm := newFixture(t, cfg), newFixture(t, cfg), newFixture(t, cfg)
		old.read(3000, loop(150))
		if err := warm.LoadModel(bytes.NewReader(save(t, old))); err != nil {
			t.Fatal(err)
		}
		if ofCold, ofWarm := cold.read(300, loop(150)), warm.read(300, loop(150)); ofWarm < ofCold+0.2 {
			t.Errorf("%s: cold it hits %.2f, and warm %.2f", cfg.Policy, ofCold, ofWarm)
		}
	}
}

func TestTheSavedForm(t *testing.T) {
	cfg := Config[string]{Size: 8, Prefetch: true}
	if os.Getenv("UPDATE_GOLDEN") != "" {
		r := newFixture(t, cfg)
		r.read(600, loop(12))
		testenv.Golden(t, "model.v1", save(t, r))
	}
	golden, err := os.ReadFile("testdata/model.v1")
	if err != nil {
		t.Fatal(err)
	}
	r := newFixture(t, cfg)
	if err := r.LoadModel(bytes.NewReader(golden)); err != nil || !r.Stats().Model.Trained {
		t.Fatalf("%v: %+v", err, r.Stats())
	}
	if again := save(t, r); len(again) != len(golden) {
		t.Errorf("%d bytes are saved again as %d", len(golden), len(again))
	}
	if hits := r.read(12, loop(12)); hits < 0.9 {
		t.Errorf("the saved order hits %.2f", hits)
	}

	changed := func(at int, to byte) []byte { return append(append(bytes.Clone(golden[:at]), to), golden[at+1:]...) }
	for want, models := range map[string][][]byte{
		"this is not one":      {nil, []byte("time,key\n")},
		"version 2 is unknown": {changed(len(modelMagic), 2)},
		"damaged":              {golden[:len(modelMagic)], golden[:len(golden)-1], changed(len(golden)/2, ^golden[len(golden)/2])},
	} {
		for _, model := range models {
			if err := r.LoadModel(bytes.NewReader(model)); err == nil || !strings.Contains(err.Error(), want) || !r.Stats().Model.Trained {
				t.Errorf("got %v, want %q", err, want)
			}
		}
	}
}
