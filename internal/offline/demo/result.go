package demo

import (
	"context"
	"fmt"

	"github.com/foreshard/foreshard/internal/admin/operate"
)

// A Result is what a demo measured.
type Result struct {
	// Moves counts those that left their slots on the new node.
	Moves int `json:"moves"`
	// WritesChecked counts the acknowledged writes that were compared with a later reply.
	WritesChecked int `json:"writes_checked"`
	WritesLost    int `json:"writes_lost"`
	// KeysChecked counts the keys read back at the end, and StrayKeys those found on a node that should not have them.
	KeysChecked int `json:"keys_checked"`
	StrayKeys   int `json:"stray_keys"`
	// Commands are the day's. CommandsFailed were answered with an error.
	Commands       int `json:"commands"`
	CommandsFailed int `json:"commands_failed"`

	Plans        int `json:"plans"`
	SlotsMoved   int `json:"slots_moved"`
	MovesGivenUp int `json:"moves_given_up"`
	// Nodes is "memory", or the program that they ran.
	Nodes    string `json:"nodes"`
	Capacity int    `json:"capacity_per_hour"`
	// ForecastPeak is the load, as a part of the capacity, that the first plan was made against.
	ForecastPeak     float64 `json:"forecast_peak,omitempty"`
	Peak             Peak    `json:"peak"`
	PeakWithoutMoves Peak    `json:"peak_without_moves"`
	Seconds          float64 `json:"seconds"`
}

// Err reports a failed check.
func (r *Result) Err() error {
	if r.WritesLost == 0 && r.StrayKeys == 0 {
		return nil
	}
	return fmt.Errorf("the final check failed: %s lost, %s", plural(r.WritesLost, "write"), plural(r.StrayKeys, "stray key"))
}

// check reads every key back through the proxy, and scans each node for keys that are not its own.
func (s *demoRun) check(ctx context.Context) error {
	checker, r, env := s.client.checker, &s.result, s.pipeline.env
	r.CommandsFailed = checker.failed
	reads := checker.reads()
	if err := s.client.send(ctx, reads, func(clientCommand) { r.KeysChecked++ }); err != nil {
		return err
	}
	if unread := len(reads) - r.KeysChecked; unread > 0 {
		return fmt.Errorf("the final check could not read %s of %s", withCommas(unread), plural(len(reads), "key"))
	}
	r.WritesChecked, r.WritesLost = checker.checked, checker.lost

	var strays []string
	for _, node := range s.pipeline.state().Nodes {
		report, err := operate.Auditor{Nodes: env.Nodes, State: env.Control.Sync}.Check(ctx, node)
		if err != nil {
			return fmt.Errorf("looking for stray keys: %w", err)
		}
		r.StrayKeys += int(report.Misplaced)
		if len(report.Examples) > 0 {
			strays = append(strays, fmt.Sprintf("%s does not belong on node %s", report.Examples[0], node.Name))
		}
	}

	verdict := "PASSED"
	if r.Err() != nil {
		verdict = "FAILED"
	}
	s.printer.blankLine()
	s.printer.note("Check", "%s: %s checked, %s lost, %s.", verdict,
		plural(r.WritesChecked, "acknowledged write"), withCommas(r.WritesLost), plural(r.StrayKeys, "stray key"))
	for _, fault := range append(checker.losses, strays...) {
		s.printer.note("", "%s.", fault)
	}
	s.printer.note("", "Each increment, unique value and delete was read back through the proxy before the next replaced it, "+
		"and %s once more just now.", plural(r.KeysChecked, "key"))
	if r.CommandsFailed > 0 {
		s.printer.note("", "The proxy answered %s with an error; such a write is not acknowledged.", plural(r.CommandsFailed, "command"))
	}
	return nil
}
