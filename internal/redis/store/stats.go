package store

import (
	"errors"
	"fmt"
	"strings"
	"time"
)

// MaxClockSkew is by how much the clocks of a move's nodes may differ. Expiry times are absolute.
const MaxClockSkew = time.Second

// Stats are a node's own figures, as INFO gives them. Counters run from the node's start.
type Stats struct {
	// RunID changes when the node restarts.
	RunID   string
	Version string
	// Clock is the node's time, and RoundTrip how long it took to answer.
	Clock     time.Time
	RoundTrip time.Duration
	// ReplyBytes is the size of that answer.
	ReplyBytes int

	Replica bool
	// PrimaryAddr is the server that a replica follows.
	PrimaryAddr string
	Cluster     bool
	// Keys counts the fleet's database, and Expiring those of its keys that have an expiry. OtherDatabases names the others that hold keys.
	Keys, Expiring int64
	OtherDatabases []string
	// Database and Shared are as in [DatabaseFunc].
	Database int
	Shared   bool

	UsedMemory int64
	// MaxMemory is zero if there is no limit.
	MaxMemory int64
	// Policy is empty if there is no limit.
	Policy  Policy
	Clients int64

	Commands    int64
	EvictedKeys int64
	ExpiredKeys int64
	// CPU is the time used, in user and system mode together.
	CPU time.Duration
}

// HasRoomFor reports whether the node takes so many more bytes and stays clear of its limit,
// at which it may answer OK and evict.
func (s Stats) HasRoomFor(bytes int) bool {
	return s.MaxMemory == 0 || s.UsedMemory+int64(bytes) <= s.MaxMemory-s.Reserve()
}

// Reserve returns the part of the node's limit that new data is to leave free.
func (s Stats) Reserve() int64 { return s.MaxMemory / 20 }

// CheckStandalone says why the node cannot be in a ring-mode fleet, in words that follow its name.
func (s Stats) CheckStandalone() error {
	switch {
	case s.Cluster:
		return errors.New("is part of a cluster, and --node needs standalone nodes")
	case s.Replica:
		return errors.New("is a replica, and takes no writes")
	case len(s.OtherDatabases) > 0 && !s.Shared:
		return fmt.Errorf("has keys in %s, and only database 0 is supported", strings.Join(s.OtherDatabases, ", "))
	}
	return nil
}
