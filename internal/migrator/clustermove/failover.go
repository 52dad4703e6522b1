package clustermove

import (
	"context"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/redis/cluster"
)

const watchEvery = 100 * time.Millisecond

// watchFailovers cuts the session short when a replica of either end is promoted. Else a call to a primary
// that has gone silent would keep its open slots from being reopened on its successor. Stop
// returns the primaries that have been failed over.
func (s *Session) watchFailovers(ctx context.Context) (stop func() []*cluster.Peer) {
	ctx, cancel := context.WithCancel(ctx)
	var watching sync.WaitGroup
	var mu sync.Mutex
	var former []*cluster.Peer
	for _, replica := range s.survey.Peers {
		primary := s.survey.Peer(replica.Of)
		if replica.View == nil || primary == nil || primary != s.source && primary != s.target {
			continue
		}
		watching.Go(func() {
			if s.awaitPromotion(ctx, replica) {
				mu.Lock()
				defer mu.Unlock()
				former = append(former, primary)
				primary.Server.Close()
			}
		})
	}
	return func() []*cluster.Peer {
		cancel()
		watching.Wait()
		return former
	}
}

func (s *Session) awaitPromotion(ctx context.Context, replica *cluster.Peer) bool {
	for s.Clock.Sleep(ctx, watchEvery); ctx.Err() == nil; s.Clock.Sleep(ctx, watchEvery) {
		view, err := cluster.ReadView(ctx, replica.Server)
		if err != nil || view.Self.Primary {
			return err == nil
		}
	}
	return false
}
