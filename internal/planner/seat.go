package planner

import (
	"context"
	"sync"

	"github.com/twmb/franz-go/pkg/kgo"
)

// A seat follows whether the consumer group has made this planner the active one.
type seat struct {
	mutex   sync.Mutex
	held    context.Context // ends when the seat is lost
	release context.CancelFunc
	changed chan struct{}
}

func newSeat() *seat { return &seat{changed: make(chan struct{}, 1)} }

func (s *seat) assigned(_ context.Context, _ *kgo.Client, partitions map[string][]int32) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.held == nil && anyOf(partitions) {
		s.held, s.release = context.WithCancel(context.Background())
		select {
		case s.changed <- struct{}{}:
		default:
		}
	}
}

func (s *seat) revoked(_ context.Context, _ *kgo.Client, partitions map[string][]int32) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.held != nil && anyOf(partitions) {
		s.release()
		s.held = nil
	}
}

func anyOf(partitions map[string][]int32) bool {
	for _, some := range partitions {
		if len(some) > 0 {
			return true
		}
	}
	return false
}

// wait returns a context that lasts while the seat is held, or nil once ctx has ended.
func (s *seat) wait(ctx context.Context) context.Context {
	for ctx.Err() == nil {
		s.mutex.Lock()
		held := s.held
		s.mutex.Unlock()
		if held != nil {
			return held
		}
		select {
		case <-ctx.Done():
		case <-s.changed:
		}
	}
	return nil
}
