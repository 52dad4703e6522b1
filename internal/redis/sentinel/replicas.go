package sentinel

import (
	"context"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	// countEvery is how often a primary's replicas are counted while Sentinels answer.
	countEvery = 5 * time.Second
	// forgetAfter is how long a replica that has gone is still expected. Sentinels notice a partition much later than the primary does.
	forgetAfter = 5 * time.Minute
	// maxLag is above the second between a replica's acknowledgements.
	maxLag = 2 * time.Second
)

// countReplicas confirms the primary while no Sentinel can. One that still has all its replicas has not been replaced,
// since its successor would be one of them. So losing the Sentinels alone stops no client.
func (s *service) countReplicas(ctx context.Context) {
	var count replicaCount
	defer count.disconnect()
	for {
		clock.Real{}.Sleep(ctx, pollInterval/2)
		if ctx.Err() != nil {
			return
		}
		primary, _ := s.gate.current()
		if count.addr != primary.Addr {
			count.disconnect()
			count = replicaCount{addr: primary.Addr}
		}
		asked := time.Now()
		informed := slices.ContainsFunc(s.answers(), func(r Report) bool {
			return r.Quorate && r.Addr == primary.Addr && asked.Sub(r.asked) < lease/2
		})
		if informed && asked.Sub(count.at) < countEvery {
			continue
		}
		if count.confirms(ctx, s.follower, informed) {
			s.gate.confirm(primary.Addr, asked)
		}
	}
}

// A replicaCount is about one server.
type replicaCount struct {
	addr string
	conn store.Store
	at   time.Time
	// expected is how many replicas it last had in full, at expectedAt. It falls only while Sentinels answer.
	expected   int
	expectedAt time.Time
}

// confirms counts the replicas, and reports whether that stands in for the word of the Sentinels, which an informed process has.
func (c *replicaCount) confirms(ctx context.Context, nodes store.Dialer, informed bool) bool {
	role, err := c.ask(ctx, nodes)
	if err != nil || role.Replica {
		return false
	}
	replicas := len(slices.DeleteFunc(role.Links, func(l store.Link) bool { return !l.Online || l.Lag > maxLag }))
	// A replica may have been promoted before this process began to count.
	leftEarlier := c.expectedAt.IsZero() && replicas == 0 && role.FullSyncs+role.PartialSyncs > 0
	complete := replicas >= c.expected && !leftEarlier
	if complete || informed && c.at.Sub(c.expectedAt) > forgetAfter {
		c.expected, c.expectedAt = replicas, c.at
	}
	return complete && !informed
}

func (c *replicaCount) ask(ctx context.Context, nodes store.Dialer) (store.Replication, error) {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	c.at = time.Now()
	if c.conn == nil {
		conn, err := nodes.Open(ctx, c.addr)
		if err != nil {
			return store.Replication{}, err
		}
		c.conn = conn
	}
	role, err := c.conn.Replication(ctx)
	if err != nil {
		c.disconnect()
	}
	return role, err
}

func (c *replicaCount) disconnect() {
	if c.conn != nil {
		c.conn.Close()
		c.conn = nil
	}
}
