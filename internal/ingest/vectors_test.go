package ingest

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/foreshard/foreshard/internal/analyzer/aggregate"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A vector is a record with what it means, or with a part of the reason why it is refused.
type vector struct {
	Record, Refused string
	Events          []meaning
}

type meaning struct {
	Time   time.Time
	KeyHex string `json:"key_hex"`
	Op     string
	Count  float64
	Size   uint32
	Slot   ring.Slot
}

func vectors(tb testing.TB) (all []vector) {
	text, err := os.ReadFile("../../pkg/events/testdata/vectors.v1.jsonl")
	for line := range bytes.Lines(text) {
		all = append(all, vector{})
		if err == nil {
			err = json.Unmarshal(line, &all[len(all)-1])
		}
	}
	if err != nil || len(all) == 0 {
		tb.Fatalf("%d vectors: %v", len(all), err)
	}
	return all
}

func TestPublishedVectors(t *testing.T) {
	for _, v := range vectors(t) {
		decoded, err := kafka.DecodeEvents(nil, []byte(v.Record))
		var got []meaning
		for _, e := range decoded {
			slot, _ := aggregate.SlotOf(ring.Space{}, &e)
			got = append(got, meaning{e.Time, hex.EncodeToString(e.Key), e.Op.String(), e.Weight(), e.Size, slot})
		}
		if diff := cmp.Diff(v.Events, got); diff != "" || (err != nil) != (v.Refused != "") || err != nil && !strings.Contains(err.Error(), v.Refused) {
			t.Errorf("%s: got error %v, want %q\n%s", v.Record, err, v.Refused, diff)
		}
	}
}

// FuzzDecode requires that whatever is accepted can be passed on in batches, or a stage would stop at it for good.
func FuzzDecode(f *testing.F) {
	for _, v := range vectors(f) {
		f.Add([]byte(v.Record))
	}
	f.Fuzz(func(t *testing.T, record []byte) {
		decoded, refused := kafka.DecodeEvents(nil, record)
		passedOn := 0
		batcher := Batcher{Emit: func(batch []byte, _ int) error {
			again, err := kafka.DecodeEvents(nil, batch)
			passedOn += len(again)
			return err
		}}
		for i := range decoded {
			if err := batcher.Add(&decoded[i]); err != nil {
				t.Fatal(err)
			}
		}
		if err := batcher.Flush(); err != nil || passedOn != len(decoded) || refused != nil && passedOn > 0 {
			t.Fatalf("%d of %d events are passed on: %v, %v", passedOn, len(decoded), err, refused)
		}
	})
}
