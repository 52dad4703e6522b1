package analyzer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/foreshard/foreshard/internal/kafka"
)

// stalledAfter is far longer than a working ingest stage takes to convert a record.
const stalledAfter = 5 * time.Second

// rawEndOffsets is the raw topic's end offsets at one time. Until ingest has committed them, some events that
// were sent by then are not on the access topic yet. In the zero value no offsets are being waited for.
type rawEndOffsets struct {
	timePair
	ends map[int32]int64
}

func (r rawEndOffsets) stalled() bool { return r.ends != nil && time.Since(r.wall) > stalledAfter }

// rawConverted reports whether ingest has converted everything that was on the raw topic at the returned time.
func (m *groupMember) rawConverted(ctx context.Context, now timePair) (timePair, bool, error) {
	topic := m.env.Kafka.Topic(kafka.Raw)
	spans, err := kafka.Spans(ctx, m.client, topic)
	if err != nil {
		return now, false, err
	}
	if m.raw.ends == nil {
		m.raw = rawEndOffsets{now, map[int32]int64{}}
		for id, span := range spans {
			m.raw.ends[id] = span.End
		}
	}

	var committed kadm.OffsetResponses
	var waiting int64
	for id, end := range m.raw.ends {
		end = min(end, spans[id].End)
		if end <= spans[id].Start {
			continue
		}
		if committed == nil {
			committed, err = kadm.NewClient(m.client).FetchOffsets(ctx, m.env.Kafka.Group("ingest"))
			if err = cmp.Or(err, committed.Error()); err != nil && !errors.Is(err, kerr.GroupIDNotFound) {
				return now, false, fmt.Errorf("finding how far ingest has read %s: %w", topic, err)
			}
		}
		offset, _ := committed.Lookup(topic, id)
		waiting += max(0, end-max(offset.At, spans[id].Start))
	}
	m.metrics.rawWaiting.Set(float64(waiting))
	if waiting > 0 {
		if m.raw.stalled() {
			m.warn("windows wait for events that are stuck on "+topic+": check that ingest is running", "records", waiting)
		}
		return now, false, nil
	}
	sent := m.raw.timePair
	m.raw = rawEndOffsets{}
	return sent, true, nil
}
