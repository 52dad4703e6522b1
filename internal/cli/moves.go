package cli

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/pkg/ring"
)

func moveCommand() *cobra.Command {
	var request api.Request
	r := newRemote(&cobra.Command{
		Use:     "move --slots RANGES --to NODE",
		Short:   "Move slots to a node, from wherever they are",
		Example: "  foreshard move --slots 0-4095 --to b --wait",
		Args:    cobra.NoArgs,
	}, func(r *remote, _ []string) error {
		if len(request.Slots) == 0 || request.To == "" {
			return errors.New("give --slots and --to, as in --slots 0-4095 --to b")
		}
		return r.start(request, control.Moved, "Those slots are on "+plain(request.To)+" already.", "plans")
	}).waitable()
	r.Flags().TextVar(&request.Slots, "slots", ring.Ranges(nil), "the slots to move, as `ranges` such as 0-4095,8192")
	r.Flags().StringVar(&request.To, "to", "", "the `node` to move them to; in a cluster, its HOST:PORT or id")
	r.Flags().BoolVar(&request.Force, "force", false, "move time series without their compaction rules, and trust replicas that Foreshard cannot reach")
	return r.Command
}

func cancelCommand() *cobra.Command {
	return newRemote(&cobra.Command{
		Use:   "cancel ID",
		Short: "Stop a plan or one of its moves before the switch, or turn a proposal down",
		Long: `Stops a plan or one of its moves before the switch, or turns a proposal down.
In a cluster the slots that have arrived stay on the target, until a rollback.`,
		Example: "  foreshard cancel p-1a2b3c4d\n  foreshard cancel p-1a2b3c4d.2 --wait",
		Args:    cobra.ExactArgs(1),
	}, func(r *remote, args []string) error {
		return r.start(api.Request{}, control.Aborted, "The proposal is dismissed.", "plans", args[0], "cancel")
	}).waitable().Command
}

func rollbackCommand() *cobra.Command {
	var request api.Request
	r := newRemote(&cobra.Command{
		Use:   "rollback ID",
		Short: "Undo a plan or one of its moves, keeping all writes",
		Long: `Undoes a plan or one of its moves in the grace period, keeping all writes.
In a cluster there is no grace period: it moves the slots back, at any time after the move.`,
		Example: "  foreshard rollback p-1a2b3c4d --wait",
		Args:    cobra.ExactArgs(1),
	}, func(r *remote, args []string) error {
		return r.start(request, control.RolledBack, "", "plans", args[0], "rollback")
	}).waitable()
	r.Flags().BoolVar(&request.Force, "force", false,
		"where the owner is dead or has lost its data, return to the copy as it is, and lose what was not mirrored to it")
	return r.Command
}

func finishCommand() *cobra.Command {
	return newRemote(&cobra.Command{
		Use:     "finish ID",
		Short:   "End the grace period of a plan or one of its moves, and delete the old copy",
		Example: "  foreshard finish p-1a2b3c4d",
		Args:    cobra.ExactArgs(1),
	}, func(r *remote, args []string) error {
		return r.start(api.Request{}, control.Moved, "", "plans", args[0], "finish")
	}).waitable().Command
}

func pauseCommand() *cobra.Command {
	return newRemote(&cobra.Command{
		Use:     "pause",
		Short:   "Hold all moves where they are; cancel and rollback still work",
		Example: "  foreshard pause",
		Args:    cobra.NoArgs,
	}, func(r *remote, _ []string) error {
		return r.act(api.Request{}, "Moves are paused until `foreshard resume`.", "pause")
	}).Command
}

func resumeCommand() *cobra.Command {
	return newRemote(&cobra.Command{
		Use:     "resume",
		Short:   "Let paused moves go on, and start auto mode again if it has stopped",
		Example: "  foreshard resume",
		Args:    cobra.NoArgs,
	}, func(r *remote, _ []string) error { return r.act(api.Request{}, "Moves go on.", "resume") }).Command
}
