package ingest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/pkg/events"
)

const (
	// batchesPerSend is how many batches are sent before their acknowledgements are awaited.
	batchesPerSend = 16
	loadTimeout    = 30 * time.Second
)

// Loaded counts what Kafka has acknowledged of a trace.
type Loaded struct {
	Rows int `json:"rows"`
	// Events sums the rows' counts.
	Events float64 `json:"events"`
	// Unordered rows are older than a row before them.
	Unordered int `json:"unordered_rows"`
}

// A Loader writes traces to the access topic. It uses the first partition only, so that analyzers read a trace in
// its original order.
type Loader struct {
	ctx          context.Context
	cfg          kafka.Config
	client       *kgo.Client
	progress     func(Loaded)
	batcher      Batcher
	unsent       []*kgo.Record
	read, stored Loaded
	failure      error
}

// NewLoader returns a loader that works until ctx ends, and calls progress now and then.
func NewLoader(ctx context.Context, cfg kafka.Config, progress func(Loaded)) (_ *Loader, err error) {
	l := &Loader{ctx: ctx, cfg: cfg, progress: progress}
	l.batcher = Batcher{Emit: l.emit, Redactor: cfg.Redaction.Redactor}
	l.client, err = cfg.Client(kafka.ByPartition())
	return l, err
}

// Close frees the loader's connections.
func (l *Loader) Close() { l.client.Close() }

// Load writes a trace. If a row is bad, all the rows before it are loaded.
func (l *Loader) Load(trace iter.Seq2[*events.Event, error]) (Loaded, error) {
	var badRow error
	var newest time.Time
	for e, err := range trace {
		badRow = err
		if err != nil {
			break
		}
		if err := l.batcher.Add(e); err != nil {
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
	err := l.Flush()
	return l.stored, cmp.Or(err, badRow)
}

// Flush sends the events that are waiting for their batch to fill. A trace may call it when it pauses.
func (l *Loader) Flush() error {
	if err := l.batcher.Flush(); err != nil {
		return err
	}
	return l.send()
}

func (l *Loader) emit(batch []byte, _ int) error {
	l.unsent = append(l.unsent, accessRecord(l.cfg, 0, batch))
	if len(l.unsent) < batchesPerSend {
		return nil
	}
	return l.send()
}

// send does not try again after a failure: the batches may yet be written, and would count twice.
func (l *Loader) send() error {
	if l.failure != nil || len(l.unsent) == 0 {
		return l.failure
	}
	ctx, cancel := context.WithTimeout(l.ctx, loadTimeout)
	defer cancel()
	l.failure = kafka.Publish(ctx, l.client, l.unsent...)
	if errors.Is(l.failure, context.DeadlineExceeded) {
		l.failure = fmt.Errorf("no answer from Kafka at %s in %s", strings.Join(l.cfg.Brokers, ","), loadTimeout)
	}
	if l.failure == nil {
		l.unsent, l.stored = nil, l.read
		l.progress(l.stored)
	}
	return l.failure
}
