package server_test

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
)

// keptEvents keeps a copy of each event.
type keptEvents struct {
	mu  sync.Mutex
	all []events.Event
}

func (k *keptEvents) Record(e events.Event) { k.RecordRequest([]events.Event{e}) }

func (k *keptEvents) RecordRequest(request []events.Event) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, e := range request {
		e.Key = slices.Clone(e.Key)
		k.all = append(k.all, e)
	}
}

func (k *keptEvents) take() []events.Event {
	k.mu.Lock()
	defer k.mu.Unlock()
	all := k.all
	k.all = nil
	return all
}

func TestEventsHaveTheCommandTheClientAndTheBytes(t *testing.T) {
	var kept keptEvents
	f := newFleet(t)
	addr := f.proxy(server.World{Events: &kept})
	dial(t, addr).send("SSUBSCRIBE news").reply()
	value := strings.Repeat("x", 1000)
	exchange(t, addr, "SET a "+value+"\nGET a\nMGET b a\nMULTI\nPING\nGET a\nDEL {a}1 {a}2\nEXEC\nRPUSH q "+value+"\nBLPOP q 0\nSPUBLISH news "+value)
	var got []string
	for _, e := range kept.take() {
		got = append(got, fmt.Sprint(e.Command, " ", string(e.Key), " ", e.BytesIn, " ", e.BytesOut))
		if e.ClientAddress != "127.0.0.1" {
			t.Errorf("%s comes from %q", e.Command, e.ClientAddress)
		}
	}
	want := []string{
		"set a 1029 5", "get a 20 1009", "mget b 14 5", "mget a 14 1009", "get a 20 1009", "del {a}1 16 2", "del {a}2 16 2",
		"rpush q 1031 4", "blpop q 29 1020", "spublish news 1037 1041",
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestEventsGetCPUTimeFromTheNodesThatTell(t *testing.T) {
	var kept keptEvents
	f := newFleet(t)
	client := redistest.Connect(t, f.proxy(server.World{Events: &kept}))
	told, untold := f.keyOn("a"), f.keyOn("b")
	for _, key := range []string{told, untold} {
		client.Must("EVAL", "for i = 1, 1000 do redis.call('RPUSH', KEYS[1], i) end", "1", key)
	}
	redistest.Connect(t, f.servers["b"].Addr).Must("ACL", "SETUSER", "default", "-info")
	testenv.Eventually(t, func() error {
		kept.take()
		client.Must("LPOS", told, "1000")
		client.Must("LPOS", untold, "1000")
		if all := kept.take(); all[0].CPU == 0 || all[1].CPU != 0 {
			return fmt.Errorf("the events have %s, and %s where INFO is denied", all[0].CPU, all[1].CPU)
		}
		return nil
	})
}
