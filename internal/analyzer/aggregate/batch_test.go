package aggregate

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

func batchOf(all []events.Event) *Batch { return fill(new(Batch), ring.Space{}, all) }

func fill(b *Batch, space ring.Space, all []events.Event) *Batch {
	return must.Get(b, b.Read(space, must.Get(events.AppendBatch(nil, all))))
}

func TestBatchesSumAsSingleEventsDo(t *testing.T) {
	for _, space := range []ring.Space{{}, must.Get(ring.NewSpace(ring.MaxSlots)), ring.ClusterSpace()} {
		random, all := rand.New(rand.NewPCG(1, 1)), make([]events.Event, 6000)
		single := must.Get(New(space, time.Minute))
		for i := range all {
			e := &all[i]
			e.Time, e.Key = second(i/50+random.IntN(3)), fmt.Appendf(nil, []string{"k%d", "{%d}k", "{}%d"}[i%3], random.IntN(1+random.IntN(2000)))
			if i%2 == 0 {
				e.Op, e.Count, e.Size = events.Op(random.IntN(4+i/3000)), float64(random.IntN(4)-1), uint32(random.IntN(3))
				e.Request, e.Client = uint64(i/10*random.IntN(2)), random.Uint64N(3)
			}
			if i%40 == 0 {
				e.Key, e.Slot, e.HasSlot = e.Key[:random.IntN(2)], random.Uint32N(20_000), true
			}
			single.Observe(e)
		}
		p := must.Get(NewPartition(Config{Space: space, Interval: time.Minute, Lateness: time.Minute}, 0, Checkpoint{}, NewHotKeyTicker("", noon)))
		var batch Batch
		for some := range slices.Chunk(all, 700) {
			p.Consume(p.Position(), fill(&batch, space, some), second(200))
		}
		if got, want := p.analyzer.Flush(), single.Flush(); len(want) != 3 || !reflect.DeepEqual(got, want) || p.Dropped() != single.Dropped() {
			t.Errorf("%+v: the windows differ", space)
		}
	}
}
