package operate

import (
	"context"
	"fmt"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	batchBytes  = 1 << 20
	maxKeyBytes = 256 << 20
)

// adopt moves keys to their owners, and returns those that it has left.
func (s *scan) adopt(ctx context.Context, state *control.State, node control.Node, keys []string) (left []string, err error) {
	from, err := s.connect(ctx, node)
	if err != nil {
		return nil, err
	}
	busy := state.Busy()
	for len(keys) > 0 {
		entries, err := from.Read(ctx, s.token, keys, batchBytes, maxKeyBytes)
		if err != nil {
			return nil, err
		}
		keys = keys[len(entries):]
		for _, entry := range entries {
			moved, slot := entry.Memory == 0, state.Space().Slot([]byte(entry.Key))
			if !moved && !entry.Oversized() && !busy.Contains(slot) {
				owner, _ := state.Node(state.Placement.Owner(slot))
				moved, err = s.move(ctx, entry, from, owner)
				if err != nil {
					return nil, fmt.Errorf("moving key %.200q to node %s: %w", entry.Key, owner.Name, err)
				}
			}
			if moved {
				s.Fixed++
			} else {
				left = append(left, entry.Key)
			}
		}
	}
	return left, nil
}

// move overwrites nothing, and deletes the original only when the owner has its equal. So it
// can be interrupted anywhere and run again.
func (s *scan) move(ctx context.Context, entry store.Entry, from store.Store, owner control.Node) (bool, error) {
	absent := store.Entry{Key: entry.Key}
	if s.Discard {
		return from.Swap(ctx, s.token, entry, absent)
	}
	to, err := s.connect(ctx, owner)
	if err != nil {
		return false, err
	}
	if err := s.checkOwner(ctx, from, to, owner.Name, entry); err != nil {
		return false, err
	}
	created, err := to.Swap(ctx, s.token, absent, entry)
	if err != nil {
		return false, err
	}
	if !created {
		if equal, err := s.equal(ctx, entry, from, to); !equal || err != nil {
			return false, err
		}
	}
	return from.Swap(ctx, s.token, entry, absent)
}

// checkOwner refuses an owner that would evict, or that is the key's own node by another name.
func (s *scan) checkOwner(ctx context.Context, from, to store.Store, name string, entry store.Entry) error {
	stats, checked := s.owners[name]
	if checked && stats.MaxMemory == 0 {
		return nil
	}
	stats, err := to.Stats(ctx)
	if err != nil {
		return err
	}
	s.owners[name] = stats
	if !stats.HasRoomFor(entry.Footprint()) {
		return store.ErrFull
	}
	if checked {
		return nil
	}
	source, err := from.Stats(ctx)
	if err == nil && source.RunID == stats.RunID {
		return fmt.Errorf("it is the same server as %s", s.Node)
	}
	return err
}

func (s *scan) equal(ctx context.Context, entry store.Entry, from, to store.Store) (bool, error) {
	theirs, err := to.Read(ctx, s.token, []string{entry.Key}, batchBytes, maxKeyBytes)
	if err != nil || theirs[0].ExpiresAt != entry.ExpiresAt {
		return false, err
	}
	want, err := from.Checksum(ctx, entry.Key)
	if err != nil {
		return false, err
	}
	got, err := to.Checksum(ctx, entry.Key)
	return got == want, err
}
