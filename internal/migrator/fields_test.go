package migrator_test

import (
	"fmt"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/testenv"
)

// Each node removes a hash whose last field has expired in its own time, and announces nothing until then.
func TestHashesWhoseFieldsExpireRaiseNoAlarm(t *testing.T) {
	f := fleetOf(t, testenv.Valkey(t), testenv.Valkey(t))
	const hashes, perSecond = 30_000, 500
	batch := f.client.Pipeline()
	for i := range hashes {
		batch.Do(t.Context(), "HSETEX", fmt.Sprint("session:", i), "PX", 1+i*1000/perSecond, "FIELDS", 1, "token", i)
	}
	_, err := batch.Exec(t.Context())
	f.ok(err)
	f.cfg.KeysPerSecond = 20_000
	f.ends(f.move(), control.Moved)
	if found := f.meter.mismatches.Load(); found != 0 {
		t.Errorf("%d false alarms", found)
	}
}
