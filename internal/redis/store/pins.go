package store

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/pkg/ring"
)

// A Pin keeps the slots of some keys where they are, because a script uses those keys on this node
// whichever node owns their slots. It is stored among the node's tokens, one for each key.
type Pin struct {
	Keys []string
	// All is set if the keys are not known. No slot may then move from the node or to it.
	All bool
	// Reason says, for an operator, why the slots cannot move and what to do about it. It names no key.
	Reason string
}

// The names of pins among a node's tokens. A token's value is the pin's cause.
const (
	// PinPrefix and a key name the pin of that key.
	PinPrefix = "pin/v1/"
	// PinAll names the pin of a whole node.
	PinAll = "pin/v1-all"
	// PinCount holds the number of pinned keys, where a long one counts once for each 128 bytes: tokens are read whole.
	// At MaxPinnedKeys the pins of keys that have gone are dropped, and if that frees less than a quarter the whole
	// node is pinned.
	PinCount      = "pin/v1-count"
	MaxPinnedKeys = 512
	// PinNone names no token. A script deletes it before it pins, since a node at maxmemory lets a script that has begun
	// to write go on.
	PinNone = "pin/v1-none"
)

// The causes of pins. A script's digest or a library's name follows.
const (
	CauseScript  = "script:"
	CauseLibrary = "library:"
)

// RoutingKey follows the cause in the pin of a key by which a script is routed.
const RoutingKey = " routes"

// DeclaredKeysComment in a library of functions declares that it needs no pin.
const DeclaredKeysComment = "-- foreshard: declared keys only"

// UnpinCommand removes a node's pins. It is written as redis-cli takes it.
const UnpinCommand = `EVAL "for _, f in ipairs(redis.call('HKEYS', KEYS[1])) do if f:find('^pin/') then redis.call('HDEL', KEYS[1], f) end end" 1 ` + TokensKey

// Pins returns the pins among a node's tokens, one for each cause.
func Pins(tokens []Token) (pins []Pin) {
	byCause := map[string]Pin{}
	for _, token := range tokens {
		cause := strings.TrimSuffix(token.Value, RoutingKey)
		pin := byCause[cause]
		if key, found := strings.CutPrefix(token.Name, PinPrefix); found {
			pin.Keys = append(pin.Keys, key)
		} else if token.Name == PinAll {
			pin.All = true
		} else {
			continue
		}
		byCause[cause] = pin
	}
	for cause, pin := range byCause {
		slices.Sort(pin.Keys)
		pin.Reason = pinReason(cause)
		pins = append(pins, pin)
	}
	slices.SortFunc(pins, func(a, b Pin) int { return cmp.Compare(a.Reason, b.Reason) })
	return pins
}

func pinReason(cause string) string {
	const unpin = "Then remove the pins by sending the node: " + UnpinCommand
	if digest, found := strings.CutPrefix(cause, CauseScript); found {
		return fmt.Sprintf("script %s uses keys that it does not declare, which a move would separate from it. "+
			"If they all begin with the key that it declares, run `foreshard colocate add PREFIX` with that key (in Dramatiq, dramatiq), and the pins go. "+
			"Otherwise give all its keys one {hash tag}, and let the old keys drain. %s", digest, unpin)
	}
	if library, found := strings.CutPrefix(cause, CauseLibrary); found {
		return fmt.Sprintf("function library %s may use keys that its calls do not declare, which a move would separate from it. "+
			"Declare them or give them one colocated prefix or {hash tag}; if that is so already, add the line %q to the library. %s", library, DeclaredKeysComment, unpin)
	}
	return cause
}

// Slots returns the slots that the pin keeps from moving, from its node or to it.
func (p Pin) Slots(space ring.Space) ring.Ranges {
	if p.All {
		return ring.Ranges{{First: 0, Last: ring.Slot(space.Len() - 1)}}
	}
	var slots ring.Ranges
	for _, key := range p.Keys {
		slot := space.Slot([]byte(key))
		slots = append(slots, ring.Range{First: slot, Last: slot})
	}
	return slots.Union(nil)
}
