package events_test

import (
	"testing"

	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

func TestRedact(t *testing.T) {
	r, err := events.NewRedactor("0123456789abcdef", ring.Space{})
	if err != nil {
		t.Fatal(err)
	}
	// As printed by: printf user:1 | openssl dgst -sha256 -hmac 0123456789abcdef
	const want = "#64e42a06209a75a6"
	once := r.Redact(events.Event{Key: []byte("user:1")}, []byte("in use"))
	if twice := r.Redact(once, nil); string(once.Key) != want || once.Slot != 13937 || !once.HasSlot || string(twice.Key) != want {
		t.Errorf("%q in slot %d, and then %q", once.Key, once.Slot, twice.Key)
	}
	if e := r.Redact(events.Event{Key: []byte("user:1"), Slot: 7, HasSlot: true}, nil); string(e.Key) != want || e.Slot != 7 {
		t.Errorf("with a slot of its own: %q in slot %d", e.Key, e.Slot)
	}
	if e := r.Redact(events.Event{Slot: 7, HasSlot: true}, nil); len(e.Key) > 0 {
		t.Errorf("an event without a key has been given %q", e.Key)
	}
	if _, err := events.NewRedactor("short", ring.Space{}); err == nil {
		t.Error("a short secret is taken")
	}
}
