package sentinel

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/foreshard/foreshard/internal/control"
)

// A service is one node that has Sentinels, with what each of them has last said.
type service struct {
	follower *Follower
	name     string
	spec     control.Sentinel
	gate     *gate
	stop     context.CancelFunc
	// reported wakes the judge, and chosen the goroutine that appends its choice.
	reported, chosen chan struct{}

	mu      sync.Mutex
	reports map[string]Report // by Sentinel
	// others has the Sentinels that each listed one knows.
	others map[string][]string
}

// startService needs the follower's lock.
func (f *Follower) startService(node control.Node) *service {
	ctx, stop := context.WithCancel(f.ctx)
	s := &service{
		follower: f, name: node.Name, spec: node.Sentinel, gate: f.gateOf(node), stop: stop,
		reported: make(chan struct{}, 1), chosen: make(chan struct{}, 1), reports: map[string]Report{}, others: map[string][]string{},
	}
	f.running.Go(func() { (&judge{service: s, distrusted: map[string]Primary{}}).run(ctx) })
	f.running.Go(func() { s.record(ctx) })
	f.running.Go(func() { s.countReplicas(ctx) })
	return s
}

func (s *service) lists(addr string) bool { return slices.Contains(s.spec.List(), addr) }

// addrs returns the Sentinels to ask.
func (s *service) addrs() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.addrsLocked()
}

func (s *service) addrsLocked() []string {
	return slices.Concat(append(slices.Collect(maps.Values(s.others)), s.spec.List())...)
}

// discovered reports whether a listed Sentinel knows other ones than before.
func (s *service) discovered(by string, others []string) bool {
	slices.Sort(others)
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.lists(by) || slices.Equal(s.others[by], others) {
		return false
	}
	s.others[by] = others
	asked := s.addrsLocked()
	maps.DeleteFunc(s.reports, func(addr string, _ Report) bool { return !slices.Contains(asked, addr) })
	return true
}

// take stores a report, and says whether its Sentinel has begun or ceased to answer.
func (s *service) take(r Report) (changed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !slices.Contains(s.addrsLocked(), r.Sentinel) {
		return false
	}
	changed = (s.reports[r.Sentinel].Err == nil) != (r.Err == nil)
	s.reports[r.Sentinel] = r
	signal(s.reported)
	return changed
}

// answers returns the reports of the Sentinels that answer.
func (s *service) answers() []Report {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Collect(maps.Values(s.reports)), func(r Report) bool { return r.Err != nil })
}

// record appends the primary that the judge has chosen, until the log has it. Every process does so, and the log takes the first.
func (s *service) record(ctx context.Context) {
	f := s.follower
	// A record that was refused, as for another node's address, is tried again only in another epoch.
	var refused control.Node
	var refusedAt int64
	for {
		select {
		case <-s.chosen:
		case <-ctx.Done():
			return
		}
		f.update()
		primary, node := s.gate.current()
		r := control.Failover(node, primary.Addr, primary.ConfigEpoch)
		epoch := f.control.State().Epoch
		if primary == primaryOf(node) || *r.Node == refused && epoch == refusedAt || ctx.Err() != nil {
			continue
		}
		r.Origin = f.origin
		_, err := f.control.Append(ctx, r)
		if control.Refused(err) {
			refused, refusedAt = *r.Node, epoch
		}
		if now, _ := f.control.State().Node(s.name); err != nil && ctx.Err() == nil && now.Sentinel == node.Sentinel {
			f.log.Warn("cannot record a failover", "node", s.name, "error", err)
		}
	}
}
