package cli

import (
	"context"
	"slices"

	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/proxy"
	"github.com/foreshard/foreshard/internal/stage"
)

// flagKinds returns, for each flag that has an effect on some kinds of fleet only, those kinds.
func flagKinds() map[string][]control.FleetKind {
	kinds := map[string][]control.FleetKind{}
	applies := func(kind control.FleetKind, flags ...string) {
		for _, name := range flags {
			kinds[name] = append(kinds[name], kind)
		}
	}
	anyMove := []string{"freeze-timeout", "max-key-bytes", "keys-per-second", "bytes-per-second", "latency-rise"}
	applies(control.Ring, append(anyMove, "shadow", "grace", "fence-wait", "freeze-bytes", "moves-per-node", "survive")...)
	applies(control.Cluster, append(anyMove, "migrate-timeout", "cluster-patience")...)

	var proxyFlags pflag.FlagSet
	new(proxy.Config).Flags(&proxyFlags, "proxy")
	proxyFlags.VisitAll(func(flag *pflag.Flag) { applies(control.Ring, flag.Name) })
	return kinds
}

// inapplicableFlags returns the flags that were set, and have no effect on a fleet of this kind.
func inapplicableFlags(flags *pflag.FlagSet, kind control.FleetKind) (names []string) {
	kinds := flagKinds()
	flags.VisitAll(func(flag *pflag.Flag) {
		if only, restricted := kinds[flag.Name]; flag.Changed && restricted && !slices.Contains(only, kind) {
			names = append(names, flag.Name)
		}
	})
	return names
}

// warnOfInapplicableFlags returns the task that logs those flags, once the fleet exists and so has a kind.
func warnOfInapplicableFlags(env stage.Env, flags *pflag.FlagSet) stage.Task {
	return func(ctx context.Context) error {
		if state := control.AwaitFleet(ctx, env.Control); state.Created() {
			for _, name := range inapplicableFlags(flags, state.Kind()) {
				env.Log.Warn("--"+name+" has no effect on this kind of fleet", "kind", state.Kind())
			}
		}
		<-ctx.Done()
		return nil
	}
}
