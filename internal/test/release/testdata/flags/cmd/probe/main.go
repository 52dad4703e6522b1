// Probe prints the type of each flag of each command.
package main

import (
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/cli"
)

func main() { list(cli.RootCommand()) }

func list(cmd *cobra.Command) {
	describe := func(flag *pflag.Flag) {
		fmt.Printf("%s --%s takes a %s\n", cmd.CommandPath(), flag.Name, flag.Value.Type())
	}
	cmd.LocalFlags().VisitAll(describe)
	cmd.InheritedFlags().VisitAll(describe)
	for _, sub := range cmd.Commands() {
		list(sub)
	}
}
