package store

import "context"

// A DatabaseFunc says which of a node's databases has the fleet's keys, and whether the others may be in use by
// something else. Their keys and clients are then none of the fleet's business.
type DatabaseFunc = func() (number int, shared bool)

// UseDatabase has a dialer's later connections select a database, if its nodes have any. Nothing may be dialing meanwhile.
func UseDatabase(dialer any, database DatabaseFunc) {
	if d, can := dialer.(interface{ UseDatabase(DatabaseFunc) }); can {
		d.UseDatabase(database)
	}
}

// DatabaseOf returns what a connection was told by [UseDatabase].
func DatabaseOf(conn any) (number int, shared bool) {
	if c, can := conn.(interface{ Database() (int, bool) }); can {
		return c.Database()
	}
	return 0, false
}

// StalePrefix begins the name of a key that has been set aside.
const StalePrefix = OwnPrefix + "stale:"

// A StaleKeeper is a [Store] that can take keys out of use without deleting them.
type StaleKeeper interface {
	// SetAside puts [StalePrefix] before the name of each key that is not pinned, atomically with the check of the token.
	SetAside(ctx context.Context, token Token, keys []string) error
}
