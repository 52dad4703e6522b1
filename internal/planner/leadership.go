package planner

import (
	"context"
	"sync"

	"github.com/twmb/franz-go/pkg/kgo"
)

// A leadership tracks whether the consumer group has made this planner the active one.
type leadership struct {
	mutex   sync.Mutex
	active  context.Context // ends when the leadership is lost; nil while standing by
	release context.CancelFunc
	changed chan struct{}
}

func newLeadership() *leadership { return &leadership{changed: make(chan struct{}, 1)} }

func (s *leadership) assigned(_ context.Context, _ *kgo.Client, partitions map[string][]int32) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.active == nil && hasPartitions(partitions) {
		s.active, s.release = context.WithCancel(context.Background())
		select {
		case s.changed <- struct{}{}:
		default:
		}
	}
}

func (s *leadership) revoked(_ context.Context, _ *kgo.Client, partitions map[string][]int32) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.active != nil && hasPartitions(partitions) {
		s.release()
		s.active = nil
	}
}

func hasPartitions(partitions map[string][]int32) bool {
	for _, some := range partitions {
		if len(some) > 0 {
			return true
		}
	}
	return false
}

// wait blocks until this planner is the active one, and returns a context that ends when it no longer is. It
// returns nil once ctx has ended.
func (s *leadership) wait(ctx context.Context) context.Context {
	for ctx.Err() == nil {
		s.mutex.Lock()
		active := s.active
		s.mutex.Unlock()
		if active != nil {
			return active
		}
		select {
		case <-ctx.Done():
		case <-s.changed:
		}
	}
	return nil
}
