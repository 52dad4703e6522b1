package router_test

import (
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/router"
)

func TestATransactionIsSplitOnlyOnRequest(t *testing.T) {
	ctx, cfg := t.Context(), testenv.Fleet(t, testenv.EmbeddedKafka(t))
	found(cfg, control.Node{Name: "a", Addr: testenv.Redis(t).Addr})
	for _, split := range []bool{false, true} {
		client := must.Get(router.Open(ctx, router.Config{Brokers: cfg.Brokers, Fleet: cfg.Fleet, SplitTransactions: split}))
		batch := client.TxPipeline()
		first, second := batch.IncrBy(ctx, "x", 1), batch.IncrBy(ctx, "y", 2)
		_, err := batch.Exec(ctx)
		if ran := first.Val() == 1 && second.Val() == 2; ran != split || redis.HasErrorPrefix(err, "CROSSSLOT") == split {
			t.Errorf("with SplitTransactions %t: %v, %v, %v", split, first, second, err)
		}
		must.Get(0, client.Close())
	}
}
