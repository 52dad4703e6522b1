package store

import "context"

// A Batcher is a [Store] that creates and deletes many keys in one round trip, each on a condition of its own.
// It is for keys that no move covers.
type Batcher interface {
	Store
	// Sizes returns about what each key takes in memory, or zero if it does not exist.
	Sizes(ctx context.Context, keys []string) ([]int64, error)
	// Create writes the entries whose keys do not exist, and reports which it wrote.
	// A dump that the node cannot restore is not written.
	Create(ctx context.Context, token Token, entries []Entry) ([]bool, error)
	// DeleteUnchanged deletes the keys that still equal their entries and are not pinned, and reports which.
	DeleteUnchanged(ctx context.Context, token Token, entries []Entry) ([]bool, error)
}
