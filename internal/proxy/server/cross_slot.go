package server

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// crossSlot is Redis Cluster's whole error, so that clients which look for it find it.
	crossSlot = "CROSSSLOT Keys in request don't hash to the same slot"
	// maxShownKey is how much of a key an error shows.
	maxShownKey = 100
)

// A keySpread follows the keys of a command or a transaction, to tell whether they share a slot, and if not, why.
type keySpread struct {
	// hasSlot is set once a key has decided slot, and crosses if another key is in a different one.
	hasSlot, crosses bool
	slot             ring.Slot
	// first and other are the beginnings of those two keys.
	first, other string
	// shared is the length of the prefix that all keys have. It does not end inside a word.
	shared int
}

// addKeys adds the current command's keys.
func (s *session) addKeys(k *keySpread) {
	for i, found := range s.keys {
		key := s.Args[found.At]
		key = key[:min(len(key), maxShownKey+1)]
		switch {
		case !k.hasSlot:
			k.hasSlot, k.slot, k.first, k.shared = true, s.slots[i], string(key), len(key)
		case !k.crosses && s.slots[i] != k.slot:
			k.crosses, k.other = true, string(key)
		}
		k.narrow(key)
	}
}

func (k *keySpread) narrow(key []byte) {
	n := 0
	for n < min(k.shared, len(key)) && k.first[n] == key[n] {
		n++
	}
	for n > 0 && inWord(key, n-1) && (inWord(key, n) || inWord(k.first, n)) {
		n--
	}
	k.shared = n
}

func inWord[T string | []byte](key T, at int) bool {
	return at < len(key) && (key[at] > unicode.MaxASCII || unicode.IsLetter(rune(key[at])) || unicode.IsDigit(rune(key[at])))
}

// plainPrefix matches what has a letter, and can be typed into a shell as it is.
var plainPrefix = regexp.MustCompile(`^[\w:./@][\w:./@-]*$`)

// refusal names two keys and the settings that would let them be used together. splittable says that
// --split-transactions is one of those.
func (k *keySpread) refusal(splittable bool) string {
	remedy := "give the keys the same {hash tag}"
	if prefix := k.first[:k.shared]; plainPrefix.MatchString(prefix) && strings.ContainsFunc(prefix, unicode.IsLetter) {
		remedy = fmt.Sprintf("keep the keys in one slot with --colocate %s or give them the same {hash tag}", prefix)
	}
	if splittable {
		remedy = "start the proxy with --split-transactions if this need not be atomic, or " + remedy
	}
	return fmt.Sprintf("%s: %s and %s. To run it, %s", crossSlot, showKey(k.first), showKey(k.other), remedy)
}

// showKey gives ASCII on one line, since clients decode an error as text.
func showKey(key string) string {
	if len(key) > maxShownKey {
		return strconv.QuoteToASCII(key[:maxShownKey]) + "..."
	}
	return strconv.QuoteToASCII(key)
}

// maySpanSlots reports whether the current command can run with keys in different slots, given whether transactions
// are split.
func (s *session) maySpanSlots(splitting bool) bool {
	if s.multi != nil {
		return s.handler.join != nil && splitting && !s.watch.active
	}
	return s.handler.join != nil || splitting && s.handler.has(popsFirst)
}

func (s *session) crossSlotRefusal() string {
	var keys keySpread
	s.addKeys(&keys)
	return keys.refusal(s.maySpanSlots(true))
}
