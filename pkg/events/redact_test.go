package events_test

import (
	"bytes"
	"testing"

	"github.com/foreshard/foreshard/internal/test/must"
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

func TestRedactHidesTagsAndAddresses(t *testing.T) {
	r := must.Get(events.NewRedactor("0123456789abcdef", ring.Space{}))
	nameOf := func(key string) string { return string(r.Redact(events.Event{Key: []byte(key)}, nil).Key) }
	for _, e := range []events.Event{
		{Time: noon, Key: []byte("{acme}:cart"), ClientAddress: "10.0.0.7"},
		{Time: noon, Key: []byte("{acme}:cart"), ClientAddress: "10.0.0.7", HasSlot: true, Rare: true},
	} {
		e = r.Redact(r.Redact(e, nil), nil)
		if tag := string(events.AppendRedactedTag(nil, e.RedactedTag)); tag != nameOf("acme") || e.ClientAddress != nameOf("10.0.0.7") {
			t.Errorf("the tag is %q and the address %q", tag, e.ClientAddress)
		}
		if batch := must.Get(events.AppendBatch(nil, []events.Event{e})); bytes.Contains(batch, []byte("acme")) || bytes.Contains(batch, []byte("10.0")) {
			t.Errorf("a name is in the batch: %q", batch)
		}
	}
	if e := r.Redact(events.Event{HasSlot: true, ClientAddress: "10.0.0.7"}, nil); e.ClientAddress != nameOf("10.0.0.7") {
		t.Errorf("an event without a key has the address %q", e.ClientAddress)
	}
}
