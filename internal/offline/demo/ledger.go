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
	// namedLosses is how many lost writes are described.
	namedLosses = 3
)

type verb string

const get, set, del, incr verb = "GET", "SET", "DEL", "INCR"

type command struct {
	verb  verb
	key   int
	value string // of a SET
}

// A ledger chooses the commands, and knows what each key must hold. No value is replaced or deleted
// but straight after a read of it, so every write is checked, and not only each key's last.
type ledger struct {
	keys    []string
	entries []entry
	random  *rand.Rand
	serial  int

	checked, lost, failed int
	losses                []string
}

type entry struct {
	// value is what the acknowledged writes leave, and maybe what failed ones may have left since.
	value string
	maybe []string
	// unchecked counts the acknowledged writes that no reply has borne out yet.
	unchecked int
	// used is whether any command was chosen for the key, and read whether the last was a read.
	used, read bool
}

func newLedger(keys []string, random *rand.Rand) *ledger {
	return &ledger{keys: keys, entries: make([]entry, len(keys)), random: random}
}

func isCounter(key int) bool { return key%counterEvery == 0 }

// choose returns the next command for a key. The first one creates it.
func (l *ledger) choose(key int) command {
	e, c := &l.entries[key], command{verb: get, key: key}
	switch write := !e.used || e.read && l.random.Float64() < writeChance; {
	case !write:
	case isCounter(key):
		c.verb = incr
	case e.used && l.random.Float64() < deleteChance:
		c.verb = del
	default:
		l.serial++
		c.verb, c.value = set, "write-"+strconv.Itoa(l.serial)
	}
	e.used, e.read = true, c.verb == get
	return c
}

// reads returns a read of every key that has been used.
func (l *ledger) reads() (commands []command) {
	for key := range l.entries {
		if l.entries[key].used {
			commands = append(commands, command{verb: get, key: key})
		}
	}
	return commands
}

// answered takes the reply to a command: a GET's value or an INCR's count. A key's replies must come in order.
func (l *ledger) answered(c command, reply string) {
	e := &l.entries[c.key]
	switch c.verb {
	case get:
		l.compare(c.key, reply)
		return
	case incr:
		l.compare(c.key, add(reply, -1))
		e.value = reply
		e.unchecked++
	default:
		// An earlier write is still unchecked only if its read failed, and now can never be.
		e.value, e.maybe, e.unchecked = c.value, nil, 1
	}
}

// refused takes a command that was answered with an error, and so may or may not have run.
func (l *ledger) refused(c command) {
	l.failed++
	switch e := &l.entries[c.key]; c.verb {
	case get:
	case incr:
		e.maybe = append(e.maybe, add(e.value, len(e.maybe)+1))
	default:
		e.maybe = append(e.maybe, c.value)
	}
}

func (l *ledger) compare(key int, found string) {
	e := &l.entries[key]
	l.checked += e.unchecked
	if found != e.value && !slices.Contains(e.maybe, found) {
		missing := 1
		if isCounter(key) {
			missing = max(number(e.value)-number(found), 1)
		}
		l.lost += missing
		if len(l.losses) < namedLosses {
			l.losses = append(l.losses, fmt.Sprintf("%.40q holds %s and should hold %s", l.keys[key], shown(found), shown(e.value)))
		}
	}
	// Going on from what is there counts each loss once.
	e.value, e.maybe, e.unchecked = found, nil, 0
}

func number(counter string) int {
	n, _ := strconv.Atoi(counter) // an absent counter is zero
	return n
}

func add(counter string, n int) string {
	n += number(counter)
	if n != 0 {
		return strconv.Itoa(n)
	}
	return absent
}

func shown(value string) string {
	if value == absent {
		return "nothing"
	}
	return fmt.Sprintf("%.40q", value)
}
