package server

import (
	"fmt"
	"regexp"
	"slices"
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
	// colocated is set if one of the two has a colocated prefix, which counts for more than a hash tag.
	colocated bool
	// watched is set if some of the keys are, as they often are in a library whose names for them cannot be changed.
	watched bool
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
			k.colocated = slices.ContainsFunc(s.space.Colocated(), func(prefix ring.Prefix) bool {
				return strings.HasPrefix(k.first, prefix.Text) || strings.HasPrefix(k.other, prefix.Text)
			})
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

// plainPrefix matches what can be typed into a shell as it is.
var plainPrefix = regexp.MustCompile(`^[\w:./@][\w:./@-]*$`)

// refusal names two keys and the settings that would let them be used together. splittable says that
// --split-transactions is one of those.
func (k *keySpread) refusal(space ring.Space, splittable bool) string {
	var remedies []string
	if splittable {
		remedies = append(remedies, "start the proxy with --split-transactions if this need not be atomic")
	}
	prefix, tag := k.first[:k.shared], space.HashTag()
	switch {
	case plainPrefix.MatchString(prefix) && strings.ContainsFunc(prefix, unicode.IsLetter):
		remedies = append(remedies, fmt.Sprintf("keep the keys in one slot with --colocate %[1]s (on a fleet that exists: foreshard colocate add %[1]s)", prefix))
	case tag == "" || k.colocated || k.watched:
		remedies = append(remedies, "keep the keys in one slot with --colocate PREFIX,PREFIX")
	}
	if tag != "" && !k.colocated {
		remedies = append(remedies, fmt.Sprintf("give the keys the same %chash tag%c", tag[0], tag[1]))
	}
	return fmt.Sprintf("%s: %s and %s. To run it, %s", crossSlot, showKey(k.first), showKey(k.other), strings.Join(remedies, ", or "))
}

// showKey gives ASCII on one line, since clients decode an error as text.
func showKey[T string | []byte](key T) string {
	if len(key) > maxShownKey {
		return strconv.QuoteToASCII(string(key[:maxShownKey])) + "..."
	}
	return strconv.QuoteToASCII(string(key))
}

// maySpanSlots reports whether the current command can run with keys in different slots, given whether transactions
// are split.
func (s *session) maySpanSlots(splitting bool) bool {
	if s.multi != nil {
		return s.handler.join != nil && splitting && !s.watch.asked
	}
	return s.handler.join != nil || splitting && s.handler.has(popsFirst)
}

func (s *session) crossSlotRefusal() string {
	var keys keySpread
	s.addKeys(&keys)
	return keys.refusal(s.space, s.maySpanSlots(true))
}
