package store

import (
	"errors"
	"fmt"
	"strings"
	"testing"
)

func TestChangesAreBounded(t *testing.T) {
	changes, long := NewChanges(func(string) bool { return true }), strings.Repeat("k", 1<<20)
	for range 2 * maxChangeBytes / len(long) {
		changes.Add(long)
	}
	if keys, err := changes.Take(); len(keys) != 1 || err != nil {
		t.Fatalf("one key that changes often takes the place of %d (%v)", len(keys), err)
	}
	for i := range maxChangeBytes/len(long) + 1 {
		changes.Add(long[i:])
	}
	if keys, err := changes.Take(); len(keys) != 0 || !errors.Is(err, ErrBacklog) {
		t.Errorf("a full set gives %d keys and %v", len(keys), err)
	}
}

func TestKeysThatAreSetAsideHideNoSignal(t *testing.T) {
	changes := NewChanges(func(string) bool { return true })
	changes.Add(SignalPrefix + "id")
	for i := range 1000 {
		changes.Add(fmt.Sprint(StalePrefix, i))
	}
	arrived, _ := changes.Arrived("id")
	if keys, err := changes.Take(); !arrived || len(keys) > 0 || err != nil {
		t.Errorf("the signal has arrived: %t, with %d keys and %v", arrived, len(keys), err)
	}
}

// Routers and migrators of different releases meet on the nodes.
func TestNamesOnNodesAreStable(t *testing.T) {
	got := fmt.Sprintln(MarkerKey, Marker{RunID: "run"}.At("fleet", 7), RouterName("fleet", 7), SignalPrefix, MoveToken("fleet", "p.1", 9), Seal("fleet", "p.1", 9, 1))
	if want := "__foreshard:marker v1/fleet/run/7 foreshard-router/v1/fleet/7 __foreshard:signal: " +
		"{v1/fleet/p.1 9} {v1/fleet/p.1/seal/9/1 sealed}\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
