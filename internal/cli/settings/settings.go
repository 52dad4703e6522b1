// Package settings fills in the flags that the command line left out: first from FORESHARD_* variables,
// then from one YAML file. A setting has the same name in all three, and in every binary.
package settings

import (
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const configFlag = "config"

// Install gives cmd and its subcommands the --config flag, and applies the variables and the file before
// any of them runs. all is the tree of every command in every binary: it tells a key that is meant for
// another command from a mistake. Install takes over cmd's PersistentPreRunE.
func Install(cmd, all *cobra.Command) {
	cmd.PersistentFlags().String(configFlag, "", "YAML `file` of settings, with the flags' names as keys")
	cmd.SetFlagErrorFunc(explainFlagError)
	cmd.PersistentPreRunE = func(running *cobra.Command, _ []string) error {
		warnOfMisspeltVariables(running, all)
		if err := applyVariables(running.Flags()); err != nil {
			return err
		}
		path, err := running.Flags().GetString(configFlag)
		if err != nil || path == "" {
			return err
		}
		return applyFile(path, running, all)
	}
}

// Variable returns the name of the environment variable for a flag.
func Variable(flag string) string {
	return "FORESHARD_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// settable excludes cobra's own flags: FORESHARD_VERSION is more likely an image's tag than a request.
func settable(flag *pflag.Flag) bool { return flag.Name != "help" && flag.Name != "version" }

func applyVariables(flags *pflag.FlagSet) (err error) {
	flags.VisitAll(func(flag *pflag.Flag) {
		value := os.Getenv(Variable(flag.Name))
		if err != nil || value == "" || flag.Changed || !settable(flag) {
			return
		}
		values := []string{value}
		if flag.Annotations[keepsCommas] != nil {
			values = strings.Fields(value)
		} else if isList(flag) {
			values = strings.Split(value, ",")
		}
		if err = set(flags, flag, values); err != nil {
			err = fmt.Errorf("%s: %w", Variable(flag.Name), err)
		}
	})
	return err
}

const keepsCommas = "keeps-commas"

// KeepCommas marks a repeatable flag whose values may have commas. In its variable, spaces separate them.
func KeepCommas(flags *pflag.FlagSet, name string) {
	flags.Lookup(name).Annotations = map[string][]string{keepsCommas: {}}
}

// isList reports whether the flag may be given more than once.
func isList(flag *pflag.Flag) bool {
	_, ok := flag.Value.(pflag.SliceValue)
	return ok
}

func set(flags *pflag.FlagSet, flag *pflag.Flag, values []string) error {
	for _, value := range values {
		if err := flags.Set(flag.Name, value); err != nil {
			return err
		}
	}
	return nil
}
