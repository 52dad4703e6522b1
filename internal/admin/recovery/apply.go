package recovery

import (
	"context"
	"errors"
	"fmt"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/ownership"
)

// Apply appends the findings to the log, and has the nodes accept that log and no other.
// If it is interrupted, the nodes that it has not reached refuse the log, and it can be run again.
func (r Recovery) Apply(ctx context.Context, f *Findings) error {
	if len(f.Doubts) > 0 {
		return errors.New("the nodes do not show who owns some slots: say with --prefer which node's keys are the current ones")
	}
	state, err := r.Log.Append(ctx, f.record)
	if err != nil {
		return err
	}
	for _, n := range f.nodes {
		if err := r.claim(ctx, state, n); err != nil {
			return fmt.Errorf("node %s: %w; run `foreshard recover` again", n.Name, err)
		}
	}
	f.Recovered = true
	return nil
}

var errChanged = errors.New("it has changed since it was read, so a stage of the fleet is still running")

func (r Recovery) claim(ctx context.Context, state *control.State, n *node) error {
	conn, err := r.Dialer.Open(ctx, n.Addr)
	if err != nil {
		return err
	}
	defer conn.Close()
	// Without its tokens, a migrator of the old log that was only paused can write nothing.
	for _, token := range n.marker.Tokens {
		if _, ours := token.Move(state.FleetID); ours {
			if err := conn.Revoke(ctx, token); err != nil {
				return err
			}
		}
	}
	done, err := ownership.Replace(ctx, r.Log, state, conn, n.Name, n.marker)
	if done {
		done, err = conn.SwapMarker(ctx, n.marker.Value, n.marker.At(state.FleetID, state.Epoch))
	}
	if err == nil && !done {
		return errChanged
	}
	return err
}
