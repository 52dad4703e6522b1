package cli

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/control"
)

const adoptProgressEvery = 2 * time.Second

func adoptCommand() *cobra.Command {
	var adopter operate.Adopter
	var yes bool
	cmd := scanCommand(&cobra.Command{
		Use:   "adopt [--node NAME=HOST:PORT ...]",
		Short: "Move keys to where the placement wants them, with the old clients stopped",
		Long: `Moves each misplaced key to its owner. It first scans every node, checks that the owners have room
and can serve the keys, says what it found, and asks. It overwrites nothing: where the owner has
another value, both are left and reported. It can be interrupted and run again.

On a running fleet a misplaced key may be an old copy, as after a restart from an old snapshot.
Moving it would bring a deleted key back. --discard moves nothing, and deletes the misplaced keys
whose owner has a key of the same name.` + whichFleet,
		Example: "  foreshard adopt --node a=10.0.0.1:6379 --node b=10.0.0.2:6379",
	}, func(r *remote, auditor operate.Auditor, state *control.State) error {
		if onlyStaleKeys(state) && !auditor.Running {
			return errors.New("a twemproxy pool needs no adopting, which would bring its stale keys back: `foreshard run --twemproxy` takes it over as it is. " +
				"Once that runs, `foreshard adopt --discard` deletes them")
		}
		adopter.Auditor = auditor
		return adopt(r, adopter, yes)
	})
	cmd.Flags().BoolVar(&yes, "yes", false, "do not ask for confirmation")
	cmd.Flags().BoolVar(&adopter.Discard, "discard", false, "delete the misplaced keys whose owner has a key of the same name")
	cmd.Flags().BoolVar(&adopter.Force, "force", false,
		"move time series without their compaction rules, and trust replicas that cannot be checked; with --discard, also delete keys that exist nowhere else")
	return cmd
}

func adopt(r *remote, adopter operate.Adopter, yes bool) error {
	if adopter.Discard && !adopter.Running {
		return errors.New("--discard is for old copies in a running fleet. Keys that another scheme has placed are live data")
	}
	var shown time.Time
	adopter.Progress = func(verb string, done, total int64) {
		if time.Since(shown) >= adoptProgressEvery {
			shown = time.Now()
			fmt.Fprintf(r.ErrOrStderr(), "%s %d of %d keys\n", verb, done, max(done, total))
		}
	}
	adoption, err := adopter.Prepare(r.Context())
	if err != nil {
		return err
	}
	defer adoption.Close(r.Context())
	if adoption.Misplaced > 0 {
		if adopter.Running {
			if err := checkNotAdvising(r, adoption.Misplaced); err != nil {
				return err
			}
		}
		findings, question := describeSurvey(adopter, adoption.Survey)
		fmt.Fprint(r.ErrOrStderr(), findings)
		if !yes && !confirmed(r.Command, question, "yes") {
			return errors.New("not confirmed, so nothing was changed; --yes confirms without asking")
		}
	}
	shown = time.Time{}
	reports, failure := adoption.Run(r.Context())
	left, err := printReports(r, reports)
	if failure != nil {
		return fmt.Errorf("%w\nEvery key is on its old node or on its owner. Run this again to finish", failure)
	}
	if err != nil || left == 0 {
		return err
	}
	obstacles := map[operate.Obstacle]int64{}
	for _, report := range reports {
		for obstacle, count := range report.LeftBecause {
			obstacles[obstacle] += count
		}
	}
	return fmt.Errorf("%d keys were left:\n%s", left, strings.TrimSuffix(describeObstacles(obstacles), "\n"))
}

func describeSurvey(adopter operate.Adopter, s operate.Survey) (findings, question string) {
	var text strings.Builder
	fmt.Fprintf(&text, "%d keys are misplaced:\n", s.Misplaced)
	onOwner, onlyCopies := "are deleted if it is equal, and otherwise left", "are moved"
	switch {
	case adopter.Discard && adopter.Force:
		onOwner, onlyCopies = "are deleted, even if it has another value", "are DELETED FOR GOOD"
		question = fmt.Sprintf("Type yes to delete %d keys, %d of which exist nowhere else: ", s.OnOwner+s.OnlyCopies, s.OnlyCopies)
	case adopter.Discard:
		onOwner, onlyCopies = "are deleted, even if it has another value", "are kept"
		question = fmt.Sprintf("Type yes to delete %d keys: ", s.OnOwner)
	case adopter.Running:
		question = "Old copies of deleted keys would come back to life. Type yes if these keys are current, and whatever wrote them is stopped: "
	default:
		question = "Clients that use the nodes directly will not find moved keys. Type yes if they are all stopped: "
	}
	fmt.Fprintf(&text, "  %d exist nowhere else (%.1f MiB), and %s\n", s.OnlyCopies, float64(s.OnlyCopyBytes)/(1<<20), onlyCopies)
	if s.OnOwner > 0 {
		fmt.Fprintf(&text, "  %d have a key of the same name on their owner, and %s\n", s.OnOwner, onOwner)
	}
	text.WriteString(describeObstacles(s.Obstacles))
	for _, warning := range s.Warnings {
		fmt.Fprintf(&text, "Warning: %s\n", plain(warning))
	}
	return text.String(), question
}

func describeObstacles(counts map[operate.Obstacle]int64) string {
	var text strings.Builder
	for _, obstacle := range slices.Sorted(maps.Keys(counts)) {
		fmt.Fprintf(&text, "  %d stay because %s\n", counts[obstacle], obstacle.Explain())
	}
	return text.String()
}
