package cli

import (
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/api"
)

// completionTimeout keeps a planner that is down from holding up the shell.
const completionTimeout = 2 * time.Second

// flagChoices lists the values of the flags that take one of a fixed set.
var flagChoices = map[string][]string{
	"mode": {"advise", "approve", "auto"}, "tap": {"auto", "on", "off"}, "survive": {"none", "node", "zone"},
	"log-level": {"debug", "info", "warn", "error"}, "log-format": {"text", "json"},
}

// addCompletions lets the shell complete the values of flags, and the ids and names that the planner knows.
func addCompletions(cmd *cobra.Command) {
	for _, sub := range cmd.Commands() {
		addCompletions(sub)
	}
	for flag, values := range flagChoices {
		// It fails for a command without the flag.
		_ = cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp))
	}
	if cmd.Flags().Lookup("server") == nil {
		return
	}
	_ = cmd.RegisterFlagCompletionFunc("to", completeFromPlanner(nodeNames))
	switch _, operands, _ := strings.Cut(cmd.Use, " "); {
	case strings.Contains(operands, "ID"):
		cmd.ValidArgsFunction = completeFromPlanner(planIDs)
	case strings.HasPrefix(operands, "NAME") && cmd.Name() != "add":
		cmd.ValidArgsFunction = completeFromPlanner(nodeNames)
	default:
		cmd.ValidArgsFunction = cobra.NoFileCompletions
	}
}

func completeFromPlanner(list func(context.Context, api.Client) []string) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
		if len(args) > 0 || cmd.Root().PersistentPreRunE(cmd, args) != nil {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
		defer cancel()
		client := api.Client{Server: cmd.Flag("server").Value.String(), Token: cmd.Flag("token").Value.String()}
		return list(ctx, client), cobra.ShellCompDirectiveNoFileComp
	}
}

func planIDs(ctx context.Context, planner api.Client) (ids []string) {
	var plans []api.Plan
	_ = planner.Get(ctx, &plans, "plans") // without an answer there is nothing to offer
	for _, plan := range plans {
		ids = append(ids, cobra.CompletionWithDesc(plan.ID, plan.Status))
	}
	return ids
}

func nodeNames(ctx context.Context, planner api.Client) (names []string) {
	var status api.Status
	_ = planner.Get(ctx, &status, "status") // without an answer there is nothing to offer
	for _, node := range status.Nodes {
		names = append(names, node.Name)
	}
	return names
}
