// Package sample is the format of the samples topic, on which ingest reports the nodes' own figures.
package sample

import (
	"encoding/json"
	"fmt"
	"time"

	"github.com/foreshard/foreshard/internal/base/packed"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// Sample is a record on the samples topic: one node's INFO figures at one moment. The counters run from the node's
// start, so a rate is the difference of two samples with one RunID. Duplicates are harmless.
type Sample struct {
	Node  string    `json:"node"`
	Time  time.Time `json:"time"`
	RunID string    `json:"run_id"`

	Commands    int64   `json:"commands"`
	CPUSeconds  float64 `json:"cpu_seconds"`
	EvictedKeys int64   `json:"evicted_keys"`
	ExpiredKeys int64   `json:"expired_keys"`

	Keys       int64 `json:"keys"`
	Clients    int64 `json:"clients"`
	UsedMemory int64 `json:"used_memory"`
	// MaxMemory is zero if there is no limit.
	MaxMemory int64 `json:"max_memory"`
	// LatencySeconds is how long the node took to answer.
	LatencySeconds float64 `json:"latency_seconds"`
	// Usage is absent in the samples of releases that measured only requests.
	Usage *Usage `json:"usage,omitempty"`
	// Census is set in an occasional sample.
	Census *Census `json:"census,omitempty"`
	// Inspection is renewed every few samples. It is absent for nodes whose slots Foreshard does not move.
	Inspection *Inspection `json:"inspection,omitempty"`
	// Demotion is set for a standalone node that has turned into a replica.
	Demotion *Demotion `json:"demotion,omitempty"`

	// MeasurementGap says why the node's load could not be measured just now. Such a sample has no figures.
	MeasurementGap string `json:"blind,omitempty"`
}

// Of returns the sample that a node's figures give.
func Of(node string, at time.Time, stats store.Stats) Sample {
	return Sample{
		Node: node, Time: at, RunID: stats.RunID,
		Commands: stats.Commands, CPUSeconds: stats.CPU.Seconds(), EvictedKeys: stats.EvictedKeys, ExpiredKeys: stats.ExpiredKeys,
		Keys: stats.Keys, Clients: stats.Clients, UsedMemory: stats.UsedMemory, MaxMemory: stats.MaxMemory,
		LatencySeconds: stats.RoundTrip.Seconds(),
	}
}

// A Demotion says that the server at Addr is a replica of Primary.
type Demotion struct {
	Addr    string `json:"addr"`
	Primary string `json:"primary"`
}

// GapMargin is how long before and after a sample with a MeasurementGap the node's load is taken to be unknown.
const GapMargin = 3 * time.Second

// An Inspection is what decides which slots a node can give and take.
type Inspection struct {
	Profile store.Profile `json:"profile"`
	Pins    []Pin         `json:"pins,omitempty"`
}

// A Pin is a [store.Pin] without the names of its keys.
type Pin struct {
	Slots  ring.Ranges `json:"slots"`
	Reason string      `json:"reason"`
}

var current = packed.Versioned{Version: 1}

type storedSample struct {
	packed.Versioned
	Sample
}

// Encode returns the stored form of the sample.
func (s Sample) Encode() ([]byte, error) {
	s.Time = s.Time.UTC()
	return json.Marshal(storedSample{current, s})
}

// Decode reads the stored form of a sample.
func Decode(data []byte) (Sample, error) {
	var stored storedSample
	if err := packed.DecodeJSON(data, &stored, current); err != nil {
		return Sample{}, fmt.Errorf("sample: %w", err)
	}
	return stored.Sample, nil
}
