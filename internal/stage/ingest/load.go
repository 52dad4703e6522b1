package ingest

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	core "github.com/foreshard/foreshard/internal/ingest"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/pkg/events"
)

const (
	// loadGroup is how many batches are sent before their acknowledgements are awaited.
	loadGroup   = 16
	loadTimeout = 30 * time.Second
)

// Loaded counts what Kafka has acknowledged of a trace.
type Loaded struct {
	Rows int `json:"rows"`
	// Events sums the rows' counts.
	Events float64 `json:"events"`
	// Unordered rows are older than a row before them.
	Unordered int `json:"unordered_rows"`
}

// Load writes a trace to the access topic, and calls progress now and then. It uses the first partition only,
// so that the trace is read back in its own order and analyzers see its time advance as one.
// If a row is bad, all the rows before it are loaded.
func Load(ctx context.Context, cfg kafka.Config, trace iter.Seq2[*events.Event, error], progress func(Loaded)) (Loaded, error) {
	client, err := cfg.Client(kafka.ByLane())
	if err != nil {
		return Loaded{}, err
	}
	defer client.Close()

	l := &loader{ctx: ctx, cfg: cfg, client: client, progress: progress}
	batcher := core.Batcher{Emit: l.emit}
	var badRow error
	var newest time.Time
	for e, err := range trace {
		if badRow = err; err != nil {
			break
		}
		if err := batcher.Add(e); err != nil {
			return l.stored, err
		}
		l.read.Rows++
		l.read.Events += e.Weight()
		if e.Time.Before(newest) {
			l.read.Unordered++
		} else {
			newest = e.Time
		}
	}
	if err := batcher.Flush(); err != nil {
		return l.stored, err
	}
	if err := l.send(); err != nil {
		return l.stored, err
	}
	return l.stored, badRow
}

type loader struct {
	ctx          context.Context
	cfg          kafka.Config
	client       *kgo.Client
	progress     func(Loaded)
	unsent       []*kgo.Record
	read, stored Loaded
}

func (l *loader) emit(batch []byte, _ int) error {
	if l.unsent = append(l.unsent, accessRecord(l.cfg, 0, batch)); len(l.unsent) < loadGroup {
		return nil
	}
	return l.send()
}

func (l *loader) send() error {
	ctx, cancel := context.WithTimeout(l.ctx, loadTimeout)
	defer cancel()
	if err := kafka.Publish(ctx, l.client, l.unsent...); errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("no answer from Kafka at %s in %s", strings.Join(l.cfg.Brokers, ","), loadTimeout)
	} else if err != nil {
		return err
	}
	l.unsent, l.stored = nil, l.read
	l.progress(l.stored)
	return nil
}
