package cli

import (
	"cmp"
	"errors"
	"fmt"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/proxy"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/twemproxy"
	"github.com/foreshard/foreshard/internal/stage"
)

const poolFlagName = "twemproxy"

// A poolFlag is the value of --twemproxy.
type poolFlag struct {
	path, name string
	// pool is read just before the command runs.
	pool *twemproxy.Pool
}

func (f *poolFlag) String() string { return f.path }
func (f *poolFlag) Type() string   { return "string" }

func (f *poolFlag) Set(path string) error {
	f.path = path
	return nil
}

// addPoolFlags gives --twemproxy and --pool to each command that connects to nodes or simulates them.
func addPoolFlags(cmd *cobra.Command) {
	for _, sub := range cmd.Commands() {
		addPoolFlags(sub)
	}
	flags := cmd.Flags()
	if flags.Lookup("redis-password") == nil && cmd.Name() != "backtest" {
		return
	}
	f := &poolFlag{}
	flags.Var(f, poolFlagName, "twemproxy's configuration `file`, whose pool gives the nodes, the hashing, the password and the proxy's address")
	flags.StringVar(&f.name, "pool", "", "the `name` of the pool in --twemproxy, if the file has several")
	cmd.PreRunE = func(*cobra.Command, []string) error { return f.read(flags) }
}

// poolOf returns the pool that a command was given, or nil.
func poolOf(flags *pflag.FlagSet) *twemproxy.Pool {
	if flag := flags.Lookup(poolFlagName); flag != nil {
		return flag.Value.(*poolFlag).pool
	}
	return nil
}

// read also sets the flags that the pool has a value for, unless they were given.
func (f *poolFlag) read(flags *pflag.FlagSet) (err error) {
	if f.path == "" {
		if f.name != "" {
			return errors.New("--pool needs --twemproxy FILE")
		}
		return nil
	}
	f.pool, err = twemproxy.ReadFile(f.path, f.name)
	if err != nil {
		return fmt.Errorf("--twemproxy: %w", err)
	}
	for _, name := range []string{"redis-password", "proxy-password"} {
		switch flag := flags.Lookup(name); {
		case flag == nil || f.pool.Password == "":
		case !flag.Changed:
			err = cmp.Or(err, flags.Set(name, f.pool.Password))
		case flag.Value.String() != f.pool.Password:
			f.note("redis_auth", "--"+name+" or its variable is used in its place")
		}
	}
	return cmp.Or(err, f.setProxyAddr(flags))
}

func (f *poolFlag) note(setting, instead string) {
	f.pool.NotHonored = append(f.pool.NotHonored, twemproxy.Difference{Setting: setting, Instead: instead})
}

func (f *poolFlag) setProxyAddr(flags *pflag.FlagSet) error {
	flag, listen := cmp.Or(flags.Lookup("proxy"), flags.Lookup("listen")), f.pool.Listen
	mode := flags.Lookup("mode")
	switch {
	case flag == nil || flag.Value.String() == listen:
		return nil
	case flag.Changed, mode != nil && mode.Value.String() == string(planner.Advise): // in which twemproxy goes on serving
		f.note("listen: "+listen, fmt.Sprintf("the proxy listens on --%s %s", flag.Name, flag.Value))
		return nil
	}
	listener, err := proxy.Listen(listen)
	if errors.Is(err, syscall.EADDRINUSE) {
		return fmt.Errorf("the pool's listen address, %s, is taken. To serve beside twemproxy, give Foreshard's proxy another, as in --%s %s", listen, flag.Name, proxy.DefaultAddr)
	} else if err != nil {
		return fmt.Errorf("the proxy cannot %w: --%s gives it another address than the pool's", err, flag.Name)
	}
	return errors.Join(listener.Close(), flags.Set(flag.Name, listen))
}

// usePool has a stage select the fleet's database, and fails if the command was given another pool than the fleet's.
func usePool(env stage.Env, flags *pflag.FlagSet) error {
	pool := poolOf(flags)
	store.UseDatabase(env.Nodes, func() (int, bool) {
		if state := env.Control.State(); pool == nil || state.Created() {
			return state.NodeDatabase()
		}
		return pool.Database, true
	})
	if pool == nil {
		return nil
	}
	for _, d := range pool.NotHonored {
		env.Log.Warn("a setting of the pool is not honoured", "setting", d.Setting, "instead", d.Instead)
	}
	state := env.Control.State()
	if !state.Created() {
		return nil
	}
	if pool.MayUseDatabase0() && state.Database == 0 {
		warnOfDatabase0(env.Log, pool.Database)
	}
	return pool.Differs(state)
}
