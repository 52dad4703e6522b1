// Package preflight decides whether one node can be given another's slots. Migrators, the planner,
// doctor and the operator's commands all use these checks.
package preflight

import (
	"errors"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/store"
)

// A Severity is what a finding does to a move.
type Severity string

// The severities, worst first.
const (
	// Refuse is for what only an operator can fix.
	Refuse Severity = "refuse"
	// Wait is for what may pass by itself.
	Wait Severity = "wait"
	// Warn lets the move go ahead.
	Warn Severity = "warn"
)

// A Code names a check. docs/checks.md has a row for each.
type Code string

// The checks.
const (
	DumpFormat        Code = "dump_format"
	MissingModule     Code = "missing_module"
	UnusedModule      Code = "unused_module"
	MissingLibrary    Code = "missing_library"
	DifferentLibrary  Code = "different_library"
	MissingIndex      Code = "missing_index"
	NoWrites          Code = "no_writes"
	ReplicaNotReady   Code = "replica_not_ready"
	ReplicaTooOld     Code = "replica_too_old"
	ReplicaUnverified Code = "replica_unverified"
	ReplicaDiverged   Code = "replica_diverged"
	NoReplica         Code = "no_replica"
	LessPersistence   Code = "less_persistence"
	Evicts            Code = "evicts"
	LowerValueLimit   Code = "lower_value_limit"
	Pinned            Code = "pinned"
	StrayKeys         Code = "stray_keys"
	Bypassed          Code = "bypassed"
)

// A Finding is one thing that is wrong with a move.
type Finding struct {
	Severity Severity `json:"severity"`
	Code     Code     `json:"code"`
	// Text begins with the name of the node at fault, and names no other, so that findings can be grouped.
	Text   string `json:"text"`
	Remedy string `json:"remedy"`
}

func (f Finding) String() string { return f.Text + ": " + f.Remedy }

// StopsPlanner reports whether the planner must not propose the move.
func (f Finding) StopsPlanner() bool {
	return f.Severity != Warn || f.Code == NoReplica || f.Code == Evicts
}

// Findings are what the checks have found for one move.
type Findings []Finding

// With returns the findings of one severity.
func (fs Findings) With(severity Severity) Findings {
	return slices.DeleteFunc(slices.Clone(fs), func(f Finding) bool { return f.Severity != severity })
}

// Add appends those of more that are new.
func (fs Findings) Add(more Findings) Findings {
	for _, f := range more {
		if !slices.Contains(fs, f) {
			fs = append(fs, f)
		}
	}
	return fs
}

func (fs Findings) String() string {
	texts := make([]string, len(fs))
	for i, f := range fs {
		texts[i] = f.String()
	}
	return strings.Join(texts, "; ")
}

// ErrWait marks an error that may pass by itself, and for which a move waits.
var ErrWait = errors.New("the move must wait")

// Err returns a [store.ErrUnsupported] if a finding refuses, else an [ErrWait] if one waits, else nil.
func (fs Findings) Err() error {
	if refusals := fs.With(Refuse); len(refusals) > 0 {
		return store.Unsupported("%s", refusals)
	}
	if waits := fs.With(Wait); len(waits) > 0 {
		return waitError{text: waits.String()}
	}
	return nil
}

// A waitError is an [ErrWait], and its kind too if it has one.
type waitError struct {
	kind error
	text string
}

func (e waitError) Error() string        { return e.text }
func (e waitError) Is(target error) bool { return target == ErrWait || target == e.kind }
