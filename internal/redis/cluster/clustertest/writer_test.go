package clustertest

import (
	"fmt"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A complaints collects what a Writer reports.
type complaints struct {
	testing.TB
	text string
}

func (c *complaints) Errorf(format string, args ...any) { c.text += fmt.Sprintf(format, args...) }

func TestAWriterAllowsOnlyMissesOfEvictableKeys(t *testing.T) {
	client := redistest.Connect(t, testenv.Redis(t).Addr)
	const lasting, expiring = 0, 1
	for _, c := range []struct {
		policy store.Evictable
		key    int
		stale  bool
		want   string
	}{
		{store.EvictsAny, lasting, false, ""},
		{store.EvictsAny, lasting, true, "a read is stale"},
		{store.EvictsExpiring, expiring, false, ""},
		{store.EvictsExpiring, expiring, true, "a read is stale"},
		{store.EvictsExpiring, lasting, false, "a write is lost"},
		{store.EvictsNothing, expiring, false, "a write is lost"},
	} {
		heard := &complaints{TB: t}
		w := NewCacheWriter(heard, client, ring.Ranges{{}}, 2, c.policy)
		client.Must("DEL", w.Keys()[c.key])
		if c.stale {
			w.Write(20)
			client.Must("SET", w.Keys()[c.key], "first")
		}
		w.Check()
		if got, _, _ := strings.Cut(heard.text, ":"); got != c.want {
			t.Errorf("%+v: it says %q", c, heard.text)
		}
	}
}
