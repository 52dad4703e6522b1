package ingest

import (
	"compress/gzip"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/klauspost/compress/zstd"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/pkg/events"
)

const (
	// maxBodyBytes limits a body both before and after decompression.
	maxBodyBytes     = 8 << 20
	maxInFlightBytes = 8 * maxBodyBytes
	// requestOverhead is charged to each request, so that the number of small ones is bounded too.
	requestOverhead = 32 << 10

	admitTimeout = time.Second
	readTimeout  = 30 * time.Second
	storeTimeout = 10 * time.Second

	// clientPartitions is the most partitions that the clients of posted events are spread over.
	clientPartitions = 16
)

// Routes adds POST /v1/events, which answers 200 once Kafka has every event in the body.
func (s *Stage) Routes(mux *http.ServeMux) {
	mux.Handle("POST /v1/events", promhttp.InstrumentHandlerCounter(s.metrics.requests, http.HandlerFunc(s.postEvents)))
}

func (s *Stage) postEvents(w http.ResponseWriter, r *http.Request) {
	accepted, status, err := s.accept(w, r)
	if status == http.StatusTooManyRequests || status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", "1")
	}
	answer := map[string]any{"accepted": accepted}
	if err != nil {
		answer = map[string]any{"error": err.Error()}
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(answer) // the client has gone, and there is no one else to tell
}

func (s *Stage) accept(w http.ResponseWriter, r *http.Request) (accepted, status int, err error) {
	if r.ContentLength > maxBodyBytes {
		return 0, http.StatusRequestEntityTooLarge, errTooLarge
	}
	reserved := r.ContentLength + requestOverhead
	if r.ContentLength < 0 || r.Header.Get("Content-Encoding") != "" {
		reserved = maxBodyBytes
	}
	admission, cancel := context.WithTimeout(r.Context(), admitTimeout)
	defer cancel()
	if s.bodyBytes.Acquire(admission, reserved) != nil {
		return 0, http.StatusTooManyRequests, errors.New("too many events are waiting for Kafka: send these again shortly")
	}
	defer func() { s.bodyBytes.Release(reserved) }()

	body, status, err := readBody(w, r)
	if err != nil {
		return 0, status, err
	}
	// A body of unknown size has reserved the maximum: release what it did not use.
	unused := max(0, reserved-int64(len(body))-requestOverhead)
	s.bodyBytes.Release(unused)
	reserved -= unused

	posted, err := kafka.DecodeEvents(nil, body)
	if err != nil {
		return 0, http.StatusBadRequest, fmt.Errorf("%w; nothing was stored", err)
	}
	if err := s.store(r.Context(), posted); err != nil {
		return 0, http.StatusServiceUnavailable, fmt.Errorf("no acknowledgement from Kafka (%w): some of the events may be stored", err)
	}
	s.metrics.fromHTTP.Add(float64(len(posted)))
	return len(posted), http.StatusOK, nil
}

var errTooLarge = fmt.Errorf("the body is over the limit of %d bytes: send the events in several requests", maxBodyBytes)

func readBody(w http.ResponseWriter, r *http.Request) (body []byte, status int, err error) {
	// A stalled sender must not keep its reservation. Only a test's ResponseWriter refuses a deadline.
	deadlines := http.NewResponseController(w)
	_ = deadlines.SetReadDeadline(time.Now().Add(readTimeout))

	reader := http.MaxBytesReader(w, r.Body, maxBodyBytes)
	switch encoding := r.Header.Get("Content-Encoding"); encoding {
	case "", "identity":
	case "gzip":
		reader, err = gzip.NewReader(reader)
		if err != nil {
			return nil, http.StatusBadRequest, fmt.Errorf("reading the body: %w", err)
		}
		reader = http.MaxBytesReader(w, reader, maxBodyBytes)
	case "zstd":
		// Eight MiB is the largest window that HTTP allows.
		decoder, err := zstd.NewReader(reader, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxBodyBytes))
		if err != nil {
			return nil, http.StatusInternalServerError, err
		}
		defer decoder.Close()
		reader = http.MaxBytesReader(w, io.NopCloser(decoder), maxBodyBytes)
	default:
		return nil, http.StatusUnsupportedMediaType, fmt.Errorf("the Content-Encoding %.40q is not supported: use gzip, zstd or none", encoding)
	}
	body, err = io.ReadAll(reader)
	if tooLarge := (*http.MaxBytesError)(nil); errors.As(err, &tooLarge) || errors.Is(err, zstd.ErrDecoderSizeExceeded) || errors.Is(err, zstd.ErrWindowSizeExceeded) {
		return nil, http.StatusRequestEntityTooLarge, errTooLarge
	} else if err != nil {
		return nil, http.StatusBadRequest, fmt.Errorf("reading the body: %w", err)
	}
	_ = deadlines.SetReadDeadline(time.Time{})
	return body, http.StatusOK, nil
}

// store writes the events to the access topic. A client's events always go to the same partition, which keeps their order.
func (s *Stage) store(ctx context.Context, posted []events.Event) error {
	if err := s.env.StorageErr(); err != nil {
		return err
	}
	var records []*kgo.Record
	batchers := map[int32]*Batcher{}
	for i := range posted {
		partition := s.defaultPartition
		if client := posted[i].Client; client != 0 {
			partition = int32(client * 0x9e3779b97f4a7c15 >> 32 % clientPartitions) // ids that share their low bits spread too
		}
		if batchers[partition] == nil {
			batchers[partition] = &Batcher{Redactor: s.env.Kafka.Redaction.Redactor, Emit: func(batch []byte, _ int) error {
				records = append(records, accessRecord(s.env.Kafka, partition, batch))
				return nil
			}}
		}
		if err := batchers[partition].Add(&posted[i]); err != nil {
			return err
		}
	}
	for _, batcher := range batchers {
		if err := batcher.Flush(); err != nil {
			return err
		}
	}

	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	select {
	case <-s.started:
		return kafka.Publish(ctx, s.writer, records...)
	case <-ctx.Done():
		return ctx.Err()
	}
}
