// Package inspect watches a fleet for a short time, and says which node is busiest, why, and what would help. It only
// reads, and needs neither Kafka nor a control log.
package inspect

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/tap"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

// The planner needs several windows, and the samples of a longer time would take too much memory.
const shortest, longest = 5 * time.Second, time.Hour

// Config says what to inspect.
type Config struct {
	// Seeds are servers of a cluster, and Nodes are standalone. One of the two is set.
	Seeds []string
	Nodes []control.Node
	// Hashing is how the standalone nodes' clients place keys, if that is known.
	Hashing ring.Hashing
	For     time.Duration
	Tap     tap.Config

	Servers store.ServerDialer
	// Redactor may be nil.
	Redactor *events.Redactor
	// Progress, if set, is told what is being done, about once a second and from one goroutine at a time.
	Progress func(Progress)
}

// Progress is how far an inspection has come.
type Progress struct {
	// Sized of the Nodes have had their keys sized. Only then are they watched, with so long Left.
	Sized, Nodes int
	Left         time.Duration
}

// Validate reports the first setting that cannot work.
func (c Config) Validate() error {
	switch {
	case len(c.Seeds)+len(c.Nodes) == 0:
		return errors.New("name a server of the cluster with --cluster HOST:PORT, each standalone node with --node HOST:PORT, or a pool with --twemproxy FILE")
	case c.For < shortest || c.For > longest:
		return fmt.Errorf("--for %s: must be from 5s to 1h", c.For)
	}
	return c.Tap.Validate()
}

// A Diagnosis is the result of an inspection. Amounts are in the units of their resources.
type Diagnosis struct {
	// Time is when the watch ended, and Seconds how long it lasted.
	Time    time.Time `json:"time"`
	Seconds float64   `json:"seconds"`
	Cluster bool      `json:"cluster"`
	// Summary says the first trouble in a sentence, or that there is none.
	Summary string `json:"summary"`
	// Troubles has the most pressing first. It is empty if the load is even and no node is near a limit.
	Troubles []Trouble `json:"troubles"`
	Advice   []Advice  `json:"advice"`
	// Plan is what the planner would do about the troubles.
	Plan      *decide.Plan `json:"plan,omitempty"`
	Resources []Balance    `json:"resources"`
	// Nodes has those that could be measured: first those in trouble, and then the busiest.
	Nodes       []Node     `json:"nodes"`
	LargestKeys []LargeKey `json:"largest_keys"`
	// Unseen says what could not be measured, and why.
	Unseen []string `json:"unseen"`
}

// A Balance is how evenly the nodes use one resource.
type Balance struct {
	Resource resource.Kind `json:"resource"`
	Total    float64       `json:"total"`
	// Imbalance is the use of the node Busiest over its share.
	Imbalance float64 `json:"imbalance"`
	Busiest   string  `json:"busiest"`
}

// A Node is a primary with its replicas.
type Node struct {
	Name    string `json:"name"`
	Addr    string `json:"addr"`
	Version string `json:"version"`
	Servers int    `json:"servers"`
	// Slots is counted only in a cluster.
	Slots int   `json:"slots,omitempty"`
	Keys  int64 `json:"keys"`
	// Source is what its load was divided by.
	Source tap.Source    `json:"source"`
	Use    breakdown.Use `json:"use"`
	// OfLimit is the part of each limit that it uses, or zero where none is known. For CPU that is of its busiest server's core.
	OfLimit breakdown.Use `json:"of_limit"`
	// Cache is set if it evicts keys, so that being full is normal. Evictions is in keys per second.
	Cache     bool    `json:"cache,omitempty"`
	Evictions float64 `json:"evictions,omitempty"`
	// Top has its top tags, patterns, keys, commands and clients, in that order.
	Top []Entry `json:"top"`
}

// An Entry is a tag, pattern, key, command or client.
type Entry struct {
	By breakdown.Dimension `json:"by"`
	planner.KeyName
	// Slot is that of a tag or a key.
	Slot *ring.Slot `json:"slot,omitempty"`
	// Share is its part of its node's use. For CPU that is of the time inside commands.
	Share breakdown.Use `json:"share"`
}

// A LargeKey is one of the largest keys that were looked at.
type LargeKey struct {
	planner.KeyName
	Node  string    `json:"node"`
	Slot  ring.Slot `json:"slot"`
	Bytes int64     `json:"bytes"`
}

// A Trouble is a node that has clearly more than its share of a resource, or is near its limit.
type Trouble struct {
	Node     string        `json:"node"`
	Resource resource.Kind `json:"resource"`
	Use      float64       `json:"use"`
	// Imbalance is its use over its share, and OfLimit the part of its limit, if that is known.
	Imbalance float64 `json:"imbalance"`
	OfLimit   float64 `json:"of_limit,omitempty"`
	Cause     Cause   `json:"cause"`
	// Culprit is set if the cause has a name, and Slot if it is in one slot. Share is its part of the node's use.
	Culprit *Entry     `json:"culprit,omitempty"`
	Slot    *ring.Slot `json:"slot,omitempty"`
	Share   float64    `json:"share,omitempty"`
	// Summary and Why say it all in sentences.
	Summary string `json:"summary"`
	Why     string `json:"why"`
}

// A Cause is what a trouble comes from.
type Cause string

// The causes. A slot is named only where its keys cannot be seen.
const (
	OneKey     Cause = "key"
	OneTag     Cause = "tag"
	OneSlot    Cause = "slot"
	OnePattern Cause = "pattern"
	OneCommand Cause = "command"
	EmptyNodes Cause = "empty-nodes"
	ManyKeys   Cause = "many-keys"
	Unknown    Cause = "unknown"
)

// Advice is one thing that would help.
type Advice struct {
	Remedy Remedy `json:"remedy"`
	Text   string `json:"text"`
}

// A Remedy is a kind of advice.
type Remedy string

// The remedies.
const (
	Nothing   Remedy = "nothing"
	MoveSlots Remedy = "move-slots"
	// NoPlan says why the planner would move nothing.
	NoPlan     Remedy = "no-plan"
	CacheReads Remedy = "cache-reads"
	SplitKey   Remedy = "split-key"
	SplitTag   Remedy = "split-tag"
	AddNodes   Remedy = "add-nodes"
)

// Run inspects a fleet. It fails only if no node can be measured.
func Run(ctx context.Context, cfg Config) (*Diagnosis, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	if cfg.Progress == nil {
		cfg.Progress = func(Progress) {}
	}
	cfg.For, cfg.Servers = cfg.For.Truncate(tap.Tick), unnamedIfRefused{cfg.Servers}
	w, err := newWatch(ctx, cfg)
	if err != nil {
		return nil, err
	}
	defer w.close()
	if err := w.run(ctx); err != nil {
		return nil, err
	}
	return w.diagnose(), nil
}
