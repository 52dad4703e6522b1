package cli

import (
	"context"
	"fmt"
	"log/slog"
	"slices"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/redis/twemproxy"
)

// dialPool prepares a command that reaches a pool's servers without a control log. It does nothing for other nodes.
func (f *fleetFlags) dialPool(cmd *cobra.Command, dialer store.Dialer) error {
	if f.Hashing.Twemproxy == nil {
		return nil
	}
	pool := poolOf(f.flags)
	store.UseDatabase(dialer, func() (int, bool) { return pool.Database, true })
	_, err := f.samplePool(cmd.Context(), dialer, slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil)))
	return err
}

// surveyPool prepares a pool for becoming a fleet, and warns of what it finds.
func (f *fleetFlags) surveyPool(ctx context.Context, dialer store.Dialer, log *slog.Logger) error {
	if f.Hashing.Twemproxy == nil {
		return nil
	}
	if len(f.prefixes) > 0 {
		log.Warn("twemproxy puts the keys of a colocated prefix elsewhere, so none of its clients may use them")
	}
	sample, err := f.samplePool(ctx, dialer, log)
	switch {
	case sample.Stale == 0:
	case sample.Fits():
		log.Warn("some keys are on a server where twemproxy does not look for them, and neither will Foreshard: `foreshard audit` lists them",
			"stale", sample.Stale, "sampled", sample.Keys)
	default:
		log.Warn("many keys are on a server where this pool does not look for them. If twemproxy finds them, it runs with another file or pool: "+
			"send no clients here, and see docs/twemproxy.md", "stale", sample.Stale, "sampled", sample.Keys)
	}
	return err
}

// samplePool reads from the servers what the file does not tell. The dialer must follow the pool's Database.
func (f *fleetFlags) samplePool(ctx context.Context, dialer store.Dialer, log *slog.Logger) (operate.PoolSample, error) {
	pool := poolOf(f.flags)
	sample, err := operate.SamplePool(ctx, dialer, f.Fleet())
	if err == nil && pool.MayUseDatabase0() && f.wantsPassword(ctx) && !f.isClaimed(ctx, dialer) {
		sample, err = f.chooseDatabase(ctx, dialer, pool, sample, log)
	}
	f.Database, f.Hashing.Twemproxy.UnsignedChar = pool.Database, sample.UnsignedChar
	return sample, err
}

// chooseDatabase takes database 0, as twemproxy does, unless the keys show that its build selects redis_db after all.
func (f *fleetFlags) chooseDatabase(ctx context.Context, dialer store.Dialer, pool *twemproxy.Pool, inWritten operate.PoolSample, log *slog.Logger) (operate.PoolSample, error) {
	written := pool.Database
	pool.Database = 0
	inZero, err := operate.SamplePool(ctx, dialer, f.Fleet())
	switch {
	case inWritten.Fits() && inZero.Fits():
		return inZero, fmt.Errorf("pool %q has redis_auth and redis_db, and its keys may be those in database 0 or in %d. If twemproxy logs \"SELECT %[2]d failed\", "+
			"take redis_db out of a copy of the file. If not, take out redis_auth, and set FORESHARD_REDIS_PASSWORD and FORESHARD_PROXY_PASSWORD", pool.Name, written)
	case inWritten.Fits(), inWritten.Keys > 0 && inZero.Keys == 0:
		pool.Database = written
		return inWritten, err
	}
	warnOfDatabase0(log, written)
	return inZero, err
}

func warnOfDatabase0(log *slog.Logger, written int) {
	log.Warn("a setting of the pool is not honoured", "setting", fmt.Sprint("redis_db: ", written),
		"instead", "database 0 is used, as by twemproxy, whose SELECT fails on servers that want a password")
}

// wantsPassword reports whether no server of the pool takes a command from a client that has not logged in.
func (f *fleetFlags) wantsPassword(ctx context.Context) bool {
	return !slices.ContainsFunc(f.Nodes, func(node control.Node) bool {
		_, err := ownership.MarkerAt(ctx, redisstore.NewDialer("", "", nil), node.Addr)
		return err == nil
	})
}

// isClaimed reports whether a fleet has used the dialer's database.
func (f *fleetFlags) isClaimed(ctx context.Context, dialer store.Dialer) bool {
	return slices.ContainsFunc(f.Nodes, func(node control.Node) bool {
		marker, _ := ownership.MarkerAt(ctx, dialer, node.Addr) // one that does not answer shows no fleet
		return ownership.FleetOf(marker) != ""
	})
}
