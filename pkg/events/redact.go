package events

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"hash"
	"strings"
	"sync"

	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	minSecretBytes = 16
	// A redacted key is "#" and so many bytes in hex.
	redactedBytes  = 8
	redactedLength = 1 + 2*redactedBytes

	maxCachedAddresses = 4096
)

// A Redactor hides key names. It replaces a key by "#" and the first 16 hex digits of its
// HMAC-SHA256, and gives the event the key's slot. So loads and hot keys are found as before, and
// only someone who has the secret can tell whether a hot key is the one that they suspect. Hash tags and
// client addresses are hidden in the same way, and commands keep their names.
// A nil Redactor hides nothing. It is safe for concurrent use.
type Redactor struct {
	space   func() ring.Space
	hashers sync.Pool
}

type keyHasher struct {
	hash.Hash
	buffer    []byte
	addresses map[string]string
}

// NewRedactor returns a redactor for a fleet with the given slots: [ring.ClusterSpace] for a
// cluster, and else the zero Space unless the fleet has --slot-count, --colocate or --twemproxy. Give all of a
// fleet's producers the same secret, of 16 bytes or more.
func NewRedactor(secret string, space ring.Space) (*Redactor, error) {
	if len(secret) < minSecretBytes {
		return nil, fmt.Errorf("a secret of %d bytes could be guessed: use at least %d", len(secret), minSecretBytes)
	}
	r := &Redactor{space: func() ring.Space { return space }}
	r.hashers.New = func() any {
		return &keyHasher{Hash: hmac.New(sha256.New, []byte(secret)), addresses: map[string]string{}}
	}
	return r, nil
}

// Follow has the redactor ask for the slots each time, since a fleet's prefixes can change. Call it before the first use.
func (r *Redactor) Follow(space func() ring.Space) { r.space = space }

// Redact returns e with its key hidden, and appended to buffer, which may be nil. It hides the client's address
// too. What is absent, or has been redacted, stays as it is.
func (r *Redactor) Redact(e Event, buffer []byte) Event {
	if r == nil {
		return e
	}
	s := r.hashers.Get().(*keyHasher)
	defer r.hashers.Put(s)
	if e.ClientAddress != "" && !IsRedacted(e.ClientAddress) {
		e.ClientAddress = s.address(e.ClientAddress)
	}
	if e.HasSlot && (len(e.Key) == 0 || IsRedacted(e.Key)) {
		return e
	}
	space := r.space()
	if !e.HasSlot {
		e.Slot, e.HasSlot = uint32(space.Slot(e.Key)), true
	}
	if tag := space.Tag(e.Key); len(tag) < len(e.Key) {
		e.RedactedTag = binary.BigEndian.Uint64(digest(s, tag))
	}
	e.Key = hex.AppendEncode(append(buffer, '#'), digest(s, e.Key))[len(buffer):]
	return e
}

// IsRedacted reports whether a name has the form that a [Redactor] gives it.
func IsRedacted[T string | []byte](name T) bool { return len(name) == redactedLength && name[0] == '#' }

// AppendRedactedTag appends the name for an event's RedactedTag. It is the name that a key equal to the tag would get.
func AppendRedactedTag(dst []byte, tag uint64) []byte {
	var sum [redactedBytes]byte
	binary.BigEndian.PutUint64(sum[:], tag)
	return hex.AppendEncode(append(dst, '#'), sum[:])
}

// digest returns the start of a name's HMAC, which is valid until the hasher's next use.
func digest[T string | []byte](s *keyHasher, name T) []byte {
	s.Reset()
	s.buffer = append(s.buffer[:0], name...) // or every caller's key would escape to the heap
	s.Write(s.buffer)
	s.buffer = s.Sum(s.buffer[:0])
	return s.buffer[:redactedBytes]
}

// address remembers the names that it has made, so that redacting an event seldom allocates.
func (s *keyHasher) address(plain string) string {
	name, known := s.addresses[plain]
	if !known {
		if len(s.addresses) == maxCachedAddresses {
			clear(s.addresses)
		}
		name = "#" + hex.EncodeToString(digest(s, plain))
		s.addresses[strings.Clone(plain)] = name
	}
	return name
}
