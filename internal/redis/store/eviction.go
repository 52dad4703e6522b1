package store

import "strings"

// A Policy is a node's maxmemory-policy. It is empty for a node without a maxmemory.
type Policy string

// Evictable is which keys a node may evict. Each value includes the ones before it.
type Evictable int

// The keys that noeviction, the volatile policies and the allkeys policies may evict.
const (
	EvictsNothing Evictable = iota
	EvictsExpiring
	EvictsAny
)

// Evictable returns the keys that the policy may evict.
func (p Policy) Evictable() Evictable {
	switch {
	case strings.HasPrefix(string(p), "allkeys-"):
		return EvictsAny
	case strings.HasPrefix(string(p), "volatile-"):
		return EvictsExpiring
	}
	return EvictsNothing
}

// EvictsColdest reports whether the policy chooses keys by their [Usage].
func (p Policy) EvictsColdest() bool {
	return strings.HasSuffix(string(p), "-lru") || p.Measure() == Frequency
}

// Measure returns what a node with this policy records of its keys' use.
func (p Policy) Measure() Measure {
	if strings.HasSuffix(string(p), "-lfu") {
		return Frequency
	}
	return IdleTime
}

// Covers reports whether a key with or without an expiry may be evicted.
func (e Evictable) Covers(expires bool) bool { return e == EvictsAny || e == EvictsExpiring && expires }

// Eviction is what a node says of its evictions, at one instant.
type Eviction struct {
	Policy Policy
	// Evicted counts keys, and ConfigSets the CONFIG SET commands, any of which may have changed the policy.
	Evicted, ConfigSets int64
}

// A Measure is how a node ranks keys for eviction, as OBJECT and RESTORE name it.
type Measure string

// IdleTime is in seconds, and Frequency is a logarithmic counter up to 255.
const (
	IdleTime  Measure = "IDLETIME"
	Frequency Measure = "FREQ"
)

// Usage is how recently or how often a key was used. The zero Usage is unknown.
type Usage struct {
	Measure Measure
	Value   int64
}

// Heat is higher for the more used of two keys with the same measure.
func (u Usage) Heat() int64 {
	if u.Measure == IdleTime {
		return -u.Value
	}
	return u.Value
}

// A KeyUsage is what decides whether a key is evicted, and what that frees.
type KeyUsage struct {
	Key string
	// Memory is zero if the key does not exist.
	Memory  int
	Expires bool
	Usage   Usage
}
