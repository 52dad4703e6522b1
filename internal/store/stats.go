package store

import "time"

// Stats are a node's own figures, as INFO gives them. Counters run from the node's start.
type Stats struct {
	// RunID changes when the node restarts.
	RunID   string
	Version string
	// Clock is the node's time, and RoundTrip how long it took to answer.
	Clock     time.Time
	RoundTrip time.Duration

	Replica bool
	Cluster bool
	// Keys counts database 0. OtherDatabases names the others that hold keys.
	Keys           int64
	OtherDatabases []string

	UsedMemory int64
	// MaxMemory is zero if there is no limit.
	MaxMemory int64
	Clients   int64

	Commands    int64
	EvictedKeys int64
	ExpiredKeys int64
	// CPU is the time used, in user and system mode together.
	CPU time.Duration
}
