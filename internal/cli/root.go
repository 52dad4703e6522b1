// Package cli is the command line of all five programs: a file for each command, or for a few that belong together.
package cli

import (
	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/base/process"
	"github.com/foreshard/foreshard/internal/cli/settings"
)

// Main runs the foreshard program, and returns its exit status.
func Main() int {
	root := rootCommand()
	settings.Install(root, root)
	return executeProgram(root)
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "foreshard",
		Short: "Move key ranges between Redis nodes, live, before one is overloaded",
		Long: `Foreshard watches which keys a sharded Redis or Valkey fleet is asked for, forecasts each node's
load, and moves key ranges, live and without losing a write, before a node is overloaded.

Every flag is also a FORESHARD_* variable, and a key in the YAML file named by --config.`,
		Example: `  foreshard demo
  foreshard inspect --cluster 127.0.0.1:7000
  foreshard run --cluster 127.0.0.1:7000
  foreshard backtest accesses.csv.gz --report report.html`,
		Version: process.Version(),
	}
	for _, group := range []struct {
		title    string
		commands []*cobra.Command
	}{
		{"Try it:", []*cobra.Command{inspectCommand(), demoCommand(), backtestCommand(), forecastCommand(), cachesimCommand()}},
		{"Run it:", []*cobra.Command{runCommand(), proxyCommand(), ingestCommand(), analyzerCommand(), plannerCommand(), migratorCommand()}},
		{"Look at a fleet:", []*cobra.Command{statusCommand(), hotCommand(), topCommand(), plansCommand(), historyCommand(), doctorCommand(), auditCommand(), redactCommand()}},
		{"Change a fleet:", []*cobra.Command{
			approveCommand(), moveCommand(), cancelCommand(), rollbackCommand(), finishCommand(),
			pauseCommand(), resumeCommand(), nodeCommand(), colocateCommand(), homeCommand(), adoptCommand(), recoverCommand(),
		}},
	} {
		root.AddGroup(&cobra.Group{ID: group.title, Title: group.title})
		for _, command := range group.commands {
			command.GroupID = group.title
			root.AddCommand(command)
		}
	}
	addPoolFlags(root)
	addCompletions(root)
	return root
}
