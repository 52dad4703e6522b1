// Package drill puts a fleet of real servers in trouble, and judges what Foreshard makes of it by the servers' own
// counters and contents. `make drills` runs them all.
package drill

import "slices"

// A Figure is something that a drill measures.
type Figure string

// The busiest node over the mean. A node is a primary with its replicas.
const (
	Requests Figure = "requests"
	CPU      Figure = "cpu"
	Network  Figure = "network" // bytes sent
	Memory   Figure = "memory"
	Keys     Figure = "keys"
)

// The other figures.
const (
	Moved   Figure = "moved"   // the part of all slots whose owner has changed
	Ranges  Figure = "ranges"  // in a cluster's slot map
	Left    Figure = "left"    // slots still on the drained node
	Aborted Figure = "aborted" // moves
	Stale   Figure = "stale"   // reads that returned neither the last write nor a miss
	Lost    Figure = "lost"    // keys that may not be evicted, and are gone or have another length
)

var figureOrder = []Figure{Requests, CPU, Network, Memory, Keys, Moved, Ranges, Left, Aborted, Stale, Lost}

// Figures has a value for each of some figures.
type Figures map[Figure]float64

// A Drill is a fleet in trouble. Whatever its limits, it may lose no key.
type Drill struct {
	Name     string
	Limits   Figures
	Workload func(Layout) Workload
	// Primaries have the slots to begin with. Joining more come without any, once the traffic has been watched.
	Primaries, Joining int
	// Drain has the last primary drained.
	Drain bool
	// Settings are arguments for every server.
	Settings []string

	// These are only for a cluster. ReplicaReads gives each primary a replica, which gets its reads.
	// Scattered is how many single slots begin in the middle of another primary's range.
	ReplicaReads, DenyMonitor bool
	Scattered                 int
}

// All returns the drills.
func All() []Drill {
	cache := func(policy string) []string { return []string{"--maxmemory", "16mb", "--maxmemory-policy", policy} }
	return []Drill{
		{Name: "costly-commands", Primaries: 3, Workload: costlyCommands, Limits: Figures{CPU: 1.15, Ranges: 200}},
		{Name: "large-values", Primaries: 3, Workload: largeValues, Limits: Figures{Network: 1.15, Requests: 1.15, Ranges: 200}},
		{
			Name: "one-node-nearly-full", Primaries: 3, Workload: idleData, Limits: Figures{Memory: 1.1, Ranges: 100},
			Settings: []string{"--maxmemory", "64mb", "--maxmemory-policy", "noeviction"},
		},
		{Name: "three-troubles", Primaries: 3, Workload: threeTroubles, Limits: Figures{CPU: 1.2, Memory: 1.2, Network: 1.2, Ranges: 300}},
		{Name: "full-cache", Primaries: 3, Workload: fullCache(false), Settings: cache("allkeys-lru"), Limits: Figures{Requests: 1.15, Stale: 0, Ranges: 200}},
		{Name: "double-the-cluster", Primaries: 3, Joining: 3, Workload: evenReads(600), Limits: Figures{Requests: 1.1, Keys: 1.1, Moved: 0.55, Ranges: 60}},
		{Name: "one-more-primary", Primaries: 3, Joining: 1, Workload: zipfReads, Limits: Figures{Requests: 1.12, Keys: 1.1, Moved: 0.3, Ranges: 100}},
		// The tenant's slot has 60% of the requests, so no placement gets below 1.8.
		{Name: "one-large-tenant", Primaries: 3, Workload: largeTenant, Limits: Figures{Requests: 1.9, Ranges: 100}},
		{Name: "reads-on-replicas", Primaries: 3, ReplicaReads: true, Workload: skewedReadsEvenWrites, Limits: Figures{Requests: 1.15, Ranges: 200}},
		{Name: "nothing-wrong", Primaries: 3, Workload: evenReads(1000), Limits: Figures{Moved: 0}},

		{Name: "costly-script", Primaries: 3, Workload: costlyScript, Limits: Figures{CPU: 1.15, Ranges: 200}},
		{Name: "uneven-lists", Primaries: 3, Workload: unevenLists, Limits: Figures{CPU: 1.2, Ranges: 200}},
		{Name: "uneven-hashes", Primaries: 3, Workload: unevenHashes, Limits: Figures{CPU: 1.2, Network: 1.2, Ranges: 200}},
		{Name: "five-primaries", Primaries: 5, Workload: largeBitmaps, Limits: Figures{CPU: 1.2, Memory: 1.2, Ranges: 300}},
		{Name: "eight-primaries", Primaries: 8, Workload: oneBusyNode(2000), Limits: Figures{Requests: 1.15, Ranges: 300}},
		{Name: "sharded-pubsub", Primaries: 3, Workload: shardedPubSub, Limits: Figures{Requests: 1.15, Network: 1.15, Ranges: 200}},
		{Name: "monitor-denied", Primaries: 3, DenyMonitor: true, Workload: oneBusyNode(1000), Limits: Figures{Requests: 1.15, Ranges: 200}},
		{
			Name: "drain-to-room", Primaries: 4, Drain: true, Workload: twoFullNodes, Limits: Figures{Memory: 1.15, Moved: 0.3, Ranges: 100, Left: 0, Aborted: 0},
			Settings: []string{"--maxmemory", "48mb", "--maxmemory-policy", "noeviction"},
		},
		{Name: "shredded-map", Primaries: 3, Scattered: 1500, Workload: evenReads(1000), Limits: Figures{Requests: 1.1, Moved: 0.2, Ranges: 200}},
		{Name: "full-cache-volatile", Primaries: 3, Workload: fullCache(true), Settings: cache("volatile-lru"), Limits: Figures{Requests: 1.15, Stale: 0, Ranges: 200}},
		{Name: "full-cache-lfu", Primaries: 3, Workload: fullCache(false), Settings: cache("allkeys-lfu"), Limits: Figures{Requests: 1.15, Stale: 0, Ranges: 200}},
	}
}

// Named returns one of [All].
func Named(name string) (Drill, bool) {
	all := All()
	if at := slices.IndexFunc(all, func(d Drill) bool { return d.Name == name }); at >= 0 {
		return all[at], true
	}
	return Drill{}, false
}

// NeedsCluster reports whether the drill has no meaning behind the proxy.
func (d Drill) NeedsCluster() bool { return d.ReplicaReads || d.DenyMonitor || d.Scattered > 0 }

func (d Drill) limits(f Figure) bool {
	_, limited := d.Limits[f]
	return limited
}
