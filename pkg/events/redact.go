package events

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"hash"
	"sync"

	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	minSecretBytes = 16
	// A redacted key is "#" and so many bytes in hex.
	redactedBytes  = 8
	redactedLength = 1 + 2*redactedBytes
)

// A Redactor hides key names. It replaces a key by "#" and the first 16 hex digits of its
// HMAC-SHA256, and gives the event the key's slot. So loads and hot keys are found as before, and
// only someone who has the secret can tell whether a hot key is the one that they suspect.
// A nil Redactor hides nothing. It is safe for concurrent use.
type Redactor struct {
	space   ring.Space
	hashers sync.Pool
}

type keyHasher struct {
	hash.Hash
	buffer []byte
}

// NewRedactor returns a redactor for a fleet with the given slots: [ring.ClusterSpace] for a
// cluster, and else the zero Space unless the fleet was created with --slot-count. Give all of a
// fleet's producers the same secret, of 16 bytes or more.
func NewRedactor(secret string, space ring.Space) (*Redactor, error) {
	if len(secret) < minSecretBytes {
		return nil, fmt.Errorf("a secret of %d bytes could be guessed: use at least %d", len(secret), minSecretBytes)
	}
	r := &Redactor{space: space}
	r.hashers.New = func() any { return &keyHasher{Hash: hmac.New(sha256.New, []byte(secret))} }
	return r, nil
}

// Redact returns e with its key hidden, and appended to buffer, which may be nil. An event that
// has no key, or has been redacted, is returned as it is.
func (r *Redactor) Redact(e Event, buffer []byte) Event {
	if r == nil || e.HasSlot && (len(e.Key) == 0 || len(e.Key) == redactedLength && e.Key[0] == '#') {
		return e
	}
	if !e.HasSlot {
		e.Slot, e.HasSlot = uint32(r.space.Slot(e.Key)), true
	}
	s := r.hashers.Get().(*keyHasher)
	defer r.hashers.Put(s)
	s.Reset()
	s.buffer = append(s.buffer[:0], e.Key...) // or every caller's key would escape to the heap
	s.Write(s.buffer)
	s.buffer = s.Sum(s.buffer[:0])
	e.Key = hex.AppendEncode(append(buffer, '#'), s.buffer[:redactedBytes])[len(buffer):]
	return e
}
