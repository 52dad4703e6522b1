package ingest

import (
	"fmt"
	"testing"
	"time"

	"github.com/foreshard/foreshard/pkg/events"
)

func TestBatchesEndBetweenRequestsAndFitARecord(t *testing.T) {
	const total, hugeRequest = 60_000, 30_000
	requestOf := func(n int) uint64 { return uint64(1 + min(n, total-hugeRequest)/7) }
	next, splits := 0, 0
	batcher := Batcher{Emit: func(batch []byte, count int) error {
		decoded, err := events.DecodeBatch(nil, batch)
		if err != nil || len(decoded) != count || len(batch) > 1_000_000 {
			return fmt.Errorf("a batch of %d bytes has %d of %d events: %w", len(batch), len(decoded), count, err)
		}
		if next > 0 && requestOf(next-1) == requestOf(next) {
			splits++
			if next < total-hugeRequest {
				return fmt.Errorf("a small request is split at event %d", next)
			}
		}
		for _, e := range decoded {
			if string(e.Key) != fmt.Sprint(next) {
				return fmt.Errorf("event %d has the key %s", next, e.Key)
			}
			next++
		}
		return nil
	}}
	e := events.Event{Time: time.Unix(1, 0)}
	for n := range total {
		e.Key, e.Request = fmt.Append(e.Key[:0], n), requestOf(n)
		if err := batcher.Add(&e); err != nil {
			t.Fatal(err)
		}
	}
	if err := batcher.Flush(); err != nil || next != total || splits == 0 {
		t.Errorf("%d of %d events, with %d splits of the huge request: %v", next, total, splits, err)
	}
}
