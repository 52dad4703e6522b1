package keymodels

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/internal/base/packed"
	"github.com/foreshard/foreshard/internal/cache/sequence"
)

var noon = time.Date(2026, 3, 2, 12, 0, 0, 0, time.UTC)

func observe(t *Trainer, key string, client uint64, at time.Time) {
	if hash := xxhash.Sum64String(key); t.Wants(hash) {
		t.Observe(hash, &Access{UnixMicro: at.UnixMicro(), Key: []byte(key), Count: 1, Client: client})
	}
}

func stored(t *testing.T, trainer *Trainer) *Models {
	var w packed.Writer
	trainer.Write(&w)
	r := packed.NewReader(w)
	models := ReadModels(r)
	if err := r.End(); err != nil {
		t.Fatal(err)
	}
	return models
}

func ago(now time.Time, seconds ...float64) (times []time.Time) {
	for _, s := range seconds {
		times = append(times, now.Add(-time.Duration(s*float64(time.Second))))
	}
	return times
}

func TestReuse(t *testing.T) {
	// Feeds are read every ten seconds and tokens once. Half of the carts are read a second time.
	trainer, random, now := NewTrainer(nil), rand.New(rand.NewPCG(1, 0)), noon
	for second := range 400 {
		now = now.Add(time.Second)
		for i := range 5 {
			observe(trainer, fmt.Sprint("feed:", second%10*5+i), 0, now)
			observe(trainer, fmt.Sprint("token:", second*5+i), 0, now)
			observe(trainer, fmt.Sprint("cart:", second*5+i), 0, now)
			if second >= 20 && random.IntN(2) == 0 {
				observe(trainer, fmt.Sprint("cart:", (second-20)*5+i), 0, now)
			}
		}
		trainer.Tick()
	}
	all := []*Models{stored(t, NewTrainer(nil)), stored(t, trainer)}
	keys := []KeyHistory{
		{Key: "feed:1", Times: ago(now, 38, 28, 18, 8), Total: 40}, {Key: "token:x", Times: ago(now, 1)}, {Key: "cart:x", Times: ago(now, 2)},
	}
	got := WillReuse(all, keys, now, time.Minute)
	for i, want := range []float64{1, 0, 0.5} {
		if math.Abs(got.Probabilities[i]-want) > 0.15 || !got.Trained || got.Evict != 1 || got.Confidence < 0.5 {
			t.Fatalf("%+v", got)
		}
	}
	if soon := WillReuse(all, keys[2:], now, 3*time.Second); soon.Probabilities[0] > 0.1 {
		t.Errorf("a cart is not read again so soon: %+v", soon)
	}
	if score := StatusOf(all).Score; score.Forecasts() < 1000 || score.Accuracy() < 0.8 || score.Accuracy() > 0.9 {
		t.Errorf("all but the carts' first reads can be forecast, and the accuracy of %v is %.3f", score.Forecasts(), score.Accuracy())
	}

	untrained := WillReuse(all[:1], append(keys, KeyHistory{Key: "unknown"}), now, time.Minute)
	if untrained.Trained || untrained.Evict != 3 || untrained.Confidence != 0 || untrained.Probabilities[3] > 0.01 {
		t.Errorf("untrained: %+v", untrained)
	}
}

func TestNextWeighsPartitionsByWhatTheyHaveSeen(t *testing.T) {
	var all []*Models
	for path, times := range map[[2]string]int{{"home", "news"}: 90, {"home", "shop"}: 30, {"other", "keys"}: 500} {
		trainer := NewTrainer(nil)
		for client := range uint64(times) {
			observe(trainer, path[0], 1+client, noon)
			observe(trainer, path[1], 1+client, noon)
		}
		all = append(all, stored(t, trainer))
	}
	got := Next(all, []string{"unknown", "home"}, []sequence.ClientKind{sequence.ReadHeavy, sequence.Mixed})
	if len(got) != 2 || got[0].Key != "news" || math.Abs(got[0].Probability-0.75) > 0.05 || math.Abs(got[1].Probability-0.25) > 0.05 {
		t.Errorf("%+v", got)
	}
	if got := Next(all, []string{"home"}, []sequence.ClientKind{sequence.WriteHeavy}); len(got) > 0 {
		t.Errorf("no client has written: %+v", got)
	}
}

func TestTheCostOfATickIsBounded(t *testing.T) {
	trainer, e := NewTrainer(nil), &Access{Key: []byte("a"), Count: 1}
	var steps uint64
	for tick := range 3 {
		steps = trainer.graph.Steps()
		for i := range 5 * reusePerTick {
			e.Key[0], e.UnixMicro = byte(i), int64(tick)
			if hash := uint64(i) * 0x9e3779b97f4a7c15; trainer.Wants(hash) {
				trainer.Observe(hash, e)
			}
		}
		trainer.Tick()
	}
	steps = trainer.graph.Steps() - steps
	if steps > sequencePerTick || steps < sequencePerTick-1 || trainer.sampleShift != 2 {
		t.Errorf("the last tick took %d steps, and one key in %d is sampled", steps, 1<<trainer.sampleShift)
	}
	for range 2 * peakPeriodTicks {
		trainer.Tick()
	}
	if trainer.sampleShift != 0 {
		t.Errorf("after an idle period, one key in %d is sampled", 1<<trainer.sampleShift)
	}
}

func TestLongGapsAreLearnedInHeavyTrafficAndKeptThroughARestart(t *testing.T) {
	// Each key is read again after half a minute, by when its sample would be gone if every access were one.
	const perSecond = 400
	trainer, now := NewTrainer(nil), noon
	play := func(from, to int) {
		for second := from; second < to; second++ {
			now = now.Add(time.Second)
			for i := range perSecond {
				observe(trainer, fmt.Sprint("k", second*perSecond+i), 0, now)
				observe(trainer, fmt.Sprint("k", (second-30)*perSecond+i), 0, now)
			}
			trainer.Tick()
		}
	}
	for _, stage := range []struct{ from, to int }{{0, 170}, {170, 185}} {
		play(stage.from, stage.to)
		models := stored(t, trainer)
		once, twice := KeyHistory{Key: "k1", Times: ago(now, 1)}, KeyHistory{Key: "k2", Times: ago(now, 31, 1)}
		if got := WillReuse([]*Models{models}, []KeyHistory{once, twice}, now, time.Minute); got.Probabilities[0] < 0.7 || got.Probabilities[1] > 0.1 {
			t.Errorf("after %d seconds: %+v", stage.to, got)
		}
		trainer = NewTrainer(models)
	}
}
