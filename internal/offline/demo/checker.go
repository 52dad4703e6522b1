package demo

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
)

const (
	// Every so many keys, one is a counter. The others hold values that no other write has.
	counterEvery = 4
	// writeChance is that of a command being a write where it may be, and deleteChance that of a write being a delete.
	writeChance, deleteChance = 0.3, 0.15
	// absent stands for the value of a key that does not exist.
	absent = ""
	// maxLossesShown is how many lost writes are described.
	maxLossesShown = 3
)

type verb string

const get, set, del, incr verb = "GET", "SET", "DEL", "INCR"

type clientCommand struct {
	verb  verb
	key   int
	value string // of a SET
}

// A writeChecker chooses the commands, and knows what each key must hold. A value is replaced or deleted only
// straight after a read of it, so every write is checked, and not only each key's last.
type writeChecker struct {
	keys   []string
	states []keyState
	random *rand.Rand
	serial int

	checked, lost, failed int
	losses                []string
}

type keyState struct {
	// value is the result of the acknowledged writes. possible has the values that failed writes may have left since.
	value    string
	possible []string
	// unchecked counts the acknowledged writes that no later reply has confirmed yet.
	unchecked int
	// used is whether any command was chosen for the key, and read whether the last was a read.
	used, read bool
}

func newWriteChecker(keys []string, random *rand.Rand) *writeChecker {
	return &writeChecker{keys: keys, states: make([]keyState, len(keys)), random: random}
}

func isCounter(key int) bool { return key%counterEvery == 0 }

// choose returns the next command for a key. The first one creates it.
func (w *writeChecker) choose(key int) clientCommand {
	e, c := &w.states[key], clientCommand{verb: get, key: key}
	switch write := !e.used || e.read && w.random.Float64() < writeChance; {
	case !write:
	case isCounter(key):
		c.verb = incr
	case e.used && w.random.Float64() < deleteChance:
		c.verb = del
	default:
		w.serial++
		c.verb, c.value = set, "write-"+strconv.Itoa(w.serial)
	}
	e.used, e.read = true, c.verb == get
	return c
}

// reads returns a read of every key that has been used.
func (w *writeChecker) reads() (commands []clientCommand) {
	for key := range w.states {
		if w.states[key].used {
			commands = append(commands, clientCommand{verb: get, key: key})
		}
	}
	return commands
}

// recordReply takes the reply to a command: a GET's value or an INCR's count. A key's replies must come in order.
func (w *writeChecker) recordReply(c clientCommand, reply string) {
	e := &w.states[c.key]
	switch c.verb {
	case get:
		w.compare(c.key, reply)
		return
	case incr:
		w.compare(c.key, addToCounter(reply, -1))
		e.value = reply
		e.unchecked++
	default:
		// An earlier write is still unchecked only if its read failed, and now can never be.
		e.value, e.possible, e.unchecked = c.value, nil, 1
	}
}

// recordError takes a command that was answered with an error, and so may or may not have run.
func (w *writeChecker) recordError(c clientCommand) {
	w.failed++
	switch e := &w.states[c.key]; c.verb {
	case get:
	case incr:
		e.possible = append(e.possible, addToCounter(e.value, len(e.possible)+1))
	default:
		e.possible = append(e.possible, c.value)
	}
}

func (w *writeChecker) compare(key int, found string) {
	e := &w.states[key]
	w.checked += e.unchecked
	if found != e.value && !slices.Contains(e.possible, found) {
		missing := 1
		if isCounter(key) {
			missing = max(counterValue(e.value)-counterValue(found), 1)
		}
		w.lost += missing
		if len(w.losses) < maxLossesShown {
			w.losses = append(w.losses, fmt.Sprintf("%.40q holds %s and should hold %s", w.keys[key], quotedValue(found), quotedValue(e.value)))
		}
	}
	// Continuing from the value found counts each loss only once.
	e.value, e.possible, e.unchecked = found, nil, 0
}

func counterValue(counter string) int {
	n, _ := strconv.Atoi(counter) // an absent counter is zero
	return n
}

func addToCounter(counter string, n int) string {
	n += counterValue(counter)
	if n != 0 {
		return strconv.Itoa(n)
	}
	return absent
}

func quotedValue(value string) string {
	if value == absent {
		return "nothing"
	}
	return fmt.Sprintf("%.40q", value)
}
