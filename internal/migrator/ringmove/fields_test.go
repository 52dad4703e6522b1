package ringmove_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// Each node removes a hash whose last field has expired in its own time, and announces nothing until then.
func TestHashesWhoseFieldsExpireRaiseNoAlarm(t *testing.T) {
	eachWithFieldExpiry(t, hashesWhoseFieldsExpireRaiseNoAlarm)
}

func eachWithFieldExpiry(t *testing.T, test func(*testing.T, *fleet)) {
	for name, start := range map[string]redistest.Starter{"redis8": testenv.Redis8, "valkey": testenv.Valkey} {
		t.Run(name, func(t *testing.T) { test(t, fleetOf(t, start(t), start(t))) })
	}
}

func hashesWhoseFieldsExpireRaiseNoAlarm(t *testing.T, f *fleet) {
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

func TestAHashWithExpiringFieldsIsComparedAndNotCopiedInTheFreeze(t *testing.T) {
	eachWithFieldExpiry(t, func(t *testing.T, f *fleet) {
		f.cfg.FreezeBytes = 20000
		f.client.Must("HSET", "h", "a", redistest.Value(0, 50000), "b", 1)
		f.client.Script("HPEXPIREAT h 9999999999999 FIELDS 1 a")
		shadow := f.before(control.KindShadow)
		id := f.move()
		shadow.meanwhile(func() { f.b.Script("HPERSIST h FIELDS 1 a\nHPEXPIREAT h 9999999999999 FIELDS 1 b") })
		f.ends(id, control.Moved)
		f.answers(f.b, "[9999999999999 -1]", "HPEXPIRETIME", "h", "FIELDS", 2, "a", "b")
		if found := f.meter.mismatches.Load(); found != 1 {
			t.Errorf("%d mismatches were counted", found)
		}
	})
}

// Valkey 9.1 makes a hash without fields if it copies one that has just expired, and refuses its dump.
func TestAnEmptyHashDoesNotStopAMove(t *testing.T) {
	f := fleetOf(t, testenv.Valkey(t), testenv.Valkey(t))
	f.client.Fill("k", 100, 5)
	made := 0
	testenv.Eventually(t, func() error {
		made++
		f.client.Must("COPY", fmt.Sprint("{h}", made-1), "{h}copy", "REPLACE")
		f.client.Must("HSETEX", fmt.Sprint("{h}", made), "PX", 1, "FIELDS", 1, "f", "v")
		if !strings.HasPrefix(f.client.Must("DUMP", "{h}copy"), "\x04\x00") {
			return errors.New("there is no empty hash yet")
		}
		return nil
	})
	f.ends(f.move(), control.Moved)
	if left, moved := len(f.a.AllKeys()), f.b.Must("GET", "k99"); left != 0 || moved != redistest.Value(99, 5) {
		t.Errorf("%d keys are left, and k99 has become %q", left, moved)
	}
}
