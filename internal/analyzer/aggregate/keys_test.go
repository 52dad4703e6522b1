package aggregate

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"
	"pgregory.net/rapid"

	"github.com/foreshard/foreshard/internal/analyzer/keymodels"
	"github.com/foreshard/foreshard/internal/analyzer/keystats"
	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/base/packed"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
)

// A keysTopic is what a reader makes of the records that it has been given.
type keysTopic struct{ summary.KeyRecords }

func (k *keysTopic) add(records []EncodedKeyRecord) {
	for _, record := range records {
		must.Get(0, k.Add(record.Value, func(int32) bool { return true }))
	}
}

func (k *keysTopic) stats(key string) keystats.Stats {
	var snapshots []*keystats.Snapshot
	for _, record := range must.Get(k.Latest(false)) {
		snapshots = append(snapshots, record.Stats)
	}
	return keystats.Lookup(snapshots, xxhash.Sum64String(key), noon.UnixMicro())
}

func (k *keysTopic) resume(from, end int64) *KeyTracker {
	return NewKeyTracker(0, append(must.Get(k.Latest(false)), summary.KeyRecord{})[0], summary.KeyRecord{}, from, end)
}

var threeReads = []events.Event{
	{Time: noon, Key: []byte("k"), Count: 2}, {Time: noon, Key: []byte("k"), Op: events.Cached},
	{Time: noon.Add(time.Hour), Key: []byte("k")}, {Time: noon, Key: []byte("k"), Count: events.ZeroCount}, {Time: noon, HasSlot: true},
}

func TestKeyStatisticsCountEachRecordOnceThroughCrashes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const end = 30
		random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		var topic keysTopic
		var committed int64
		var late []EncodedKeyRecord // of an analyzer that has lost the partition
		k := topic.resume(0, end)
		for offset, crashes := int64(0), 3; offset < end; {
			k.Consume(offset, batchOf(threeReads), noon)
			offset++
			switch random.IntN(12) {
			case 0, 1:
				topic.add(k.Tick(noon, false))
				k.MarkStored()
			case 2:
				topic.add(late)
			case 3:
				crashes--
				if crashes >= 0 {
					late, k, offset = k.Tick(noon, false), topic.resume(committed, end), committed
				}
			default:
				k.MarkStored()
				committed = k.LimitCheckpoint(Checkpoint{Offset: offset}).Offset
			}
		}
		topic.add(k.Tick(noon, true))
		topic.add(late)
		if got := topic.stats("k"); got.Total != 3*end || !got.Complete || topic.stats("").Total != 0 {
			t.Fatalf("%+v", got)
		}
	})
}

func TestKeyStatisticsWhenTheOffsetsJump(t *testing.T) {
	var topic keysTopic
	read := func(from, end int64) keystats.Stats {
		k := topic.resume(from, end)
		for offset := from; offset < end; offset++ {
			k.Consume(offset, batchOf(threeReads), noon)
		}
		topic.add(k.Tick(noon, true))
		return topic.stats("k")
	}
	read(0, 10)
	if got := read(0, 2); got.Total != 36 || !got.Complete {
		t.Errorf("on a topic that was created again: %+v", got)
	}
	if got := read(50, 51); got.Total != 39 || got.Complete {
		t.Errorf("after records were passed over: %+v", got)
	}
}

func TestKeyRecordsKeepToTheirBudget(t *testing.T) {
	k, bytes := NewKeyTracker(0, summary.KeyRecord{}, summary.KeyRecord{}, 0, 0), 0
	batch := make([]events.Event, 2*keystats.MaxKeys)
	for i := range batch {
		batch[i] = events.Event{Time: noon, Key: fmt.Appendf(nil, "%0300d", i), Count: 0.1}
	}
	const ticks = 100
	for tick := range int64(ticks) {
		k.Consume(tick, batchOf(batch), noon)
		batch = batch[:1]
		for _, record := range k.Tick(noon, false) {
			bytes += len(record.Value)
			if len(record.Value) > 512<<10 {
				t.Fatalf("%s takes %d bytes", record.Key, len(record.Value))
			}
		}
	}
	if bytes < burstBytes || bytes > burstBytes+ticks*(statsBytesPerTick+modelBytesPerTick)+512<<10 {
		t.Errorf("%d bytes in %d ticks", bytes, ticks)
	}
}

func TestStoredKeyRecords(t *testing.T) {
	k := NewKeyTracker(3, summary.KeyRecord{}, summary.KeyRecord{}, 0, 0)
	for i := range int64(400) {
		k.Consume(i, batchOf([]events.Event{{Time: noon.Add(time.Duration(i-400) * time.Second), Key: []byte{"ab\xff"[i%3]}, Client: 1}}), noon)
	}
	var topic keysTopic
	for _, record := range k.Tick(noon, true) {
		name := strings.TrimSuffix(string(record.Key), "/3") + ".v1"
		// A forest's last digits depend on how a processor rounds.
		if name == "stats.v1" || os.Getenv("UPDATE_GOLDEN") != "" {
			testenv.Golden(t, name, record.Value)
		}
		golden := must.Get(os.ReadFile("testdata/" + name))
		topic.add([]EncodedKeyRecord{{Value: golden}})
		for cut := 0; cut < len(golden); cut += 1 + len(golden)/20 {
			if _, err := summary.DecodeKeyRecord(golden[:cut]); !errors.Is(err, packed.ErrDamaged) {
				t.Fatalf("%s cut to %d bytes: %v", name, cut, err)
			}
		}
		if _, err := summary.DecodeKeyRecord(append([]byte{2}, golden[1:]...)); err == nil || !strings.Contains(err.Error(), "version 2 is unknown") {
			t.Errorf("%s of another release: %v", name, err)
		}
	}
	models := must.Get(topic.Latest(true))[0]
	status := NewKeyTracker(3, summary.KeyRecord{}, models, 400, 400).Status()
	if got := topic.stats("\xff"); got.Total != 133 || got.LastHour != 133 || models.Next != 400 || status.String() != "reuse trained, sequence trained" {
		t.Errorf("%+v, at offset %d: %s", got, models.Next, status)
	}
}

func FuzzKeyRecords(f *testing.F) {
	for _, name := range []string{"stats.v1", "models.v1"} {
		f.Add(must.Get(os.ReadFile("testdata/" + name)))
	}
	f.Fuzz(func(_ *testing.T, data []byte) {
		record, err := summary.DecodeKeyRecord(data)
		if err != nil {
			return
		}
		if record.Stats != nil {
			keystats.Top([]*keystats.Snapshot{record.Stats}, 9, 0)
		} else {
			keymodels.WillReuse([]*keymodels.Models{record.Models}, []keymodels.KeyHistory{{Key: "a"}}, noon, time.Minute)
		}
		k := NewKeyTracker(0, record, record, 0, 0)
		k.Consume(0, batchOf([]events.Event{{Time: noon, Key: []byte("a")}, {Time: noon, Key: []byte("b")}, {Time: noon, Key: []byte("a")}}), noon)
		k.Tick(noon, true)
	})
}
