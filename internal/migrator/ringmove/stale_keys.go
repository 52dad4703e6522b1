package ringmove

import (
	"context"
	"fmt"

	"github.com/foreshard/foreshard/internal/redis/store"
)

// A twemproxy pool has keys on servers where twemproxy no longer looks for them, from ejected hosts and earlier resizes.
// On a source they stop no move. On a target they would come back to life, and may be the only copy, so they are renamed.

func (j *job) inPool() bool { return j.space.Hashing().Twemproxy != nil }

// revokeEnded must precede a pool's copy. A move that ends while planned leaves its token, with which a migrator that
// was only paused could set aside keys that have arrived since.
func (j *job) revokeEnded(ctx context.Context, target *node) error {
	if !j.inPool() {
		return nil
	}
	return j.revoke(ctx, target, func(id string) bool { return j.hasEnded(ctx, id) })
}

// setAside takes a target's keys of a new move out of use, where the fleet and the node allow that.
func (j *job) setAside(ctx context.Context, task *moveTask, keys []string) (done bool, _ error) {
	keeper, can := task.copy.Store.(store.StaleKeeper)
	if !can || !j.inPool() {
		return false, nil
	}
	j.Log.Info("setting aside stale keys of the twemproxy pool", "node", task.copy.name, "keys", len(keys), "prefix", store.StalePrefix)
	if err := j.withToken(ctx, task.Claim, task.copy, func() error { return keeper.SetAside(ctx, task.Token, keys) }); err != nil {
		return false, fmt.Errorf("node %s: %w", task.copy.name, err)
	}
	return true, nil
}
