package events

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

// sender is the goroutine that encodes sealed batches and hands them to the Kafka client. It alone waits
// when the client's buffer is full.
type sender struct {
	client     *kgo.Client
	connection *connectErrorHook
	lanes      *laneBuffer
	delivery   *deliveryStats
	// partitionOffset is added to a lane's number. It is random, so that several producers together use all partitions.
	partitionOffset uint32
	// buffers recycles the values of records that Kafka has acknowledged.
	buffers sync.Pool

	flushes chan chan struct{}
	// unanswered counts the batches sent since the last flush, and answered closes once all before are answered.
	unanswered *sync.WaitGroup
	answered   chan struct{}

	cancel  context.CancelFunc
	stopped chan struct{}
}

// connectErrorHook keeps the last error in connecting or logging in, which the client retries without reporting.
type connectErrorHook struct{ failure atomic.Pointer[error] }

func (c *connectErrorHook) OnBrokerConnect(_ kgo.BrokerMetadata, _ time.Duration, _ net.Conn, err error) {
	if !errors.Is(err, context.Canceled) {
		c.failure.Store(&err)
	}
}

func (c *connectErrorHook) annotate(err error) error {
	if failure := c.failure.Load(); failure != nil && *failure != nil && !errors.Is(err, *failure) {
		return fmt.Errorf("%w (the last connection failed: %w)", err, *failure)
	}
	return err
}

func startSender(cfg ProducerConfig, lanes *laneBuffer, delivery *deliveryStats) (*sender, error) {
	connection := &connectErrorHook{}
	client, err := cfg.client(connection)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	s := &sender{
		client: client, connection: connection, lanes: lanes, delivery: delivery, partitionOffset: rand.Uint32N(1 << 20),
		flushes: make(chan chan struct{}), unanswered: &sync.WaitGroup{}, answered: make(chan struct{}),
		cancel: cancel, stopped: make(chan struct{}),
	}
	s.buffers.New = func() any { return new([]byte) }
	close(s.answered)
	go s.run(ctx, cfg.Linger)
	return s, nil
}

func (s *sender) run(ctx context.Context, linger time.Duration) {
	defer close(s.stopped)
	ticker := time.NewTicker(linger)
	defer ticker.Stop()
	for {
		select {
		case b := <-s.lanes.sealed:
			s.send(ctx, b)
		case <-ticker.C:
			s.sendAll(ctx)
		case answered := <-s.flushes:
			s.sendAll(ctx)
			s.closeWhenAnswered(answered)
		case <-ctx.Done():
			s.sendAll(ctx)
			s.client.Close()
			s.unanswered.Wait()
			<-s.answered
			return
		}
	}
}

func (s *sender) sendAll(ctx context.Context) {
	s.lanes.sealAll(false)
	for range len(s.lanes.sealed) {
		s.send(ctx, <-s.lanes.sealed)
	}
}

func (s *sender) send(ctx context.Context, b *laneBatch) {
	events, lane := b.Len(), b.lane
	buffer := s.buffers.Get().(*[]byte)
	value, err := b.AppendTo((*buffer)[:0])
	s.lanes.recycle(b)
	if err != nil {
		s.delivery.drop(events, err)
		return
	}
	unanswered := s.unanswered
	unanswered.Add(1)
	s.client.Produce(ctx, &kgo.Record{Value: value, Partition: int32(s.partitionOffset + lane)}, func(record *kgo.Record, err error) {
		defer unanswered.Done()
		if err != nil {
			s.delivery.drop(events, fmt.Errorf("sending to topic %s: %w", record.Topic, s.connection.annotate(err)))
			return
		}
		*buffer = value
		s.buffers.Put(buffer)
		s.delivery.sent.Add(uint64(events))
	})
}

// closeWhenAnswered waits only for the batches sent so far. The client's own Flush waits for an empty
// buffer, which steady traffic may never leave.
func (s *sender) closeWhenAnswered(answered chan struct{}) {
	unanswered, earlier := s.unanswered, s.answered
	s.unanswered, s.answered = &sync.WaitGroup{}, answered
	go func() {
		unanswered.Wait()
		<-earlier
		close(answered)
	}()
}

func (s *sender) flush(ctx context.Context) error {
	answered := make(chan struct{})
	select {
	case s.flushes <- answered:
	case <-s.stopped:
		return nil
	case <-ctx.Done():
		return s.connection.annotate(ctx.Err())
	}
	select {
	case <-answered:
		return nil
	case <-ctx.Done():
		return s.connection.annotate(ctx.Err())
	}
}

func (s *sender) stop() {
	s.cancel()
	<-s.stopped
}
