package sample

// Usage is what a node has used, by its servers' own counters. The counters are summed over the primary and its
// replicas, and never fall while Series stays the same.
type Usage struct {
	Series string `json:"series"`
	// Servers counts the primary and the replicas that answered.
	Servers int `json:"servers"`

	// Requests counts the clients' commands that have keys. Replicated commands and Foreshard's own are left out.
	Requests float64 `json:"requests"`
	// CPUSeconds is all processor time. CommandSeconds is the part spent inside the clients' commands, and
	// OwnSeconds the part spent inside Foreshard's own and other commands without keys.
	CPUSeconds     float64 `json:"cpu_seconds"`
	CommandSeconds float64 `json:"command_seconds"`
	OwnSeconds     float64 `json:"own_seconds"`
	// PrimaryCPUSeconds is the primary's part of CPUSeconds.
	PrimaryCPUSeconds float64 `json:"primary_cpu_seconds"`
	// BytesIn and BytesOut are the clients' traffic, without replication and without Foreshard's measuring.
	BytesIn  float64 `json:"bytes_in"`
	BytesOut float64 `json:"bytes_out"`
	// Hits and Misses count lookups of keys.
	Hits   float64 `json:"hits"`
	Misses float64 `json:"misses"`

	// DataBytes is the primary's used_memory, less what it would use with no keys: its start-up memory and its buffers.
	DataBytes int64 `json:"data_bytes"`
	// SystemMemory is that of the primary's machine, or zero if it does not say.
	SystemMemory int64 `json:"system_memory,omitempty"`
	// EvictionPolicy is the primary's maxmemory-policy.
	EvictionPolicy string `json:"eviction_policy,omitempty"`

	// TotalsOnly is set if the tap can see neither slots nor keys, and spreads the node's load evenly over its slots.
	TotalsOnly bool `json:"totals_only,omitempty"`
	// Unseen says, in a sentence each, what cannot be measured on the node and why.
	Unseen []string `json:"unseen,omitempty"`
}
