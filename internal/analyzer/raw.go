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

// stalledAfter is far more than a working ingest stage takes over a record.
const stalledAfter = 5 * time.Second

// rawMark is where the raw topic ended at some moment. Until ingest has come that far, events that were sent
// by then are still on their way. The zero value is no mark.
type rawMark struct {
	moment
	ends map[int32]int64
}

func (r rawMark) stalled() bool { return r.ends != nil && time.Since(r.wall) > stalledAfter }

// rawConverted returns a moment, and whether all that raw held then has reached access.
func (m *member) rawConverted(ctx context.Context, now moment) (moment, bool, error) {
	topic := m.env.Kafka.Topic(kafka.Raw)
	spans, err := kafka.Spans(ctx, m.client, topic)
	if err != nil {
		return now, false, err
	}
	if m.raw.ends == nil {
		m.raw = rawMark{now, map[int32]int64{}}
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
	sent := m.raw.moment
	m.raw = rawMark{}
	return sent, true, nil
}
