package sequence

import (
	"cmp"
	"slices"
)

const (
	strideNodes = 1024
	// maxClients is how many clients' trails are kept for certain. Up to twice as many are.
	maxClients = 4096
	// trainedAfter is the number of steps after which the model's probabilities have some ground.
	trainedAfter = 100
)

// A Model learns from accesses, and predicts the next. Next and Write only read it; Observe must run alone.
type Model struct {
	keys, strides graph
	names         names
	records       [kinds][keyOrders + strideOrders][grades]record

	// steps counts the accesses learned from. An era, an eighth of the window, has eraSteps of them.
	steps, eraSteps uint64
	era             uint16

	trails, older map[uint64]*Trail
}

// New returns a model with about the given number of nodes, of 44 bytes each, and the names of half as many keys.
// Its window is eight times as many accesses.
func New(nodes int) *Model {
	sets := nodes/ways + 2
	return &Model{
		keys: make(graph, sets), strides: make(graph, strideNodes/ways), names: make(names, sets/2),
		eraSteps: uint64(sets * ways), trails: map[uint64]*Trail{},
	}
}

// Steps returns the number of accesses that the model has learned from.
func (m *Model) Steps() uint64 { return m.steps }

// Trained reports whether the model has seen enough to go by.
func (m *Model) Trained() bool { return m.steps >= trainedAfter }

// Observe learns from a client's next access, and returns its trail, which is valid until the next call.
func (m *Model) Observe(client uint64, key string, write bool) *Trail {
	t := m.trailOf(client)
	s := t.stepTo(key, write)
	if t.keys[0] != 0 && s.id != t.keys[0] {
		m.steps++
		if m.steps%m.eraSteps == 0 {
			m.era++
		}
		if len(key) <= MaxKey {
			m.names.keep(s.id, key, m.era)
		}
		kind := t.Kind()
		keys, strides := t.contexts(kind)
		m.learn(m.keys, keys[:], m.records[kind][:], s.id|bit(write))
		m.learn(m.strides, strides[:], m.records[kind][keyOrders:], uint32(s.stride)<<1|bit(write))
	}
	t.take(&s)
	return t
}

// learn adds a longer context only where the shorter one is known and has been in doubt.
func (m *Model) learn(g graph, contexts []uint32, records [][grades]record, next uint32) {
	for order, context := range contexts {
		if context == 0 {
			return
		}
		n := g.find(context, m.era)
		if n == nil {
			g.add(node{context: context, era: m.era, total: 1, counts: [edges]uint8{1}, next: [edges]uint32{next}})
			return
		}
		grade := n.grade()
		records[order][grade].add(n.follow(next) >= 0)
		n.era = m.era
		if n.counts[0] == n.total {
			return
		}
	}
}

func (m *Model) trailOf(client uint64) *Trail {
	t := m.trails[client]
	if t != nil {
		return t
	}
	t = m.older[client]
	if t == nil {
		t = &Trail{}
	}
	if len(m.trails) == maxClients {
		m.trails, m.older = map[uint64]*Trail{}, m.trails
	}
	m.trails[client] = t
	return t
}

// Interrupt says that accesses have been left out, so that the next of each client does not follow its last.
func (m *Model) Interrupt() {
	m.older = nil
	for _, t := range m.trails {
		*t = Trail{accesses: t.accesses, writeShare: t.writeShare}
	}
}

// A Guess is an access that may come next.
type Guess struct {
	Key         string
	Write       bool
	Probability float32
}

// Next appends the accesses that follow a trail with at least the given probability, likeliest first, by
// the model of one kind of client. What their probabilities leave of 1 is the chance of any other.
func (m *Model) Next(guesses []Guess, t *Trail, kind Kind, least float32) []Guess {
	keys, strides := t.contexts(kind)
	var byKey, byStride candidates
	left := byKey.gather(m.keys, keys[:], m.records[kind][:], m.era)
	byStride.gather(m.strides, strides[:], m.records[kind][keyOrders:], m.era)

	first := len(guesses)
	for _, c := range byStride.all[:byStride.count] {
		// An unlikely stride is not worth spelling out, unless it may tip a key over.
		if stride := int32(c.next) >> 1; stride != 0 && c.probability >= least/2 {
			key, probability := t.last.plus(stride), left*c.probability
			if same := byKey.find(idOf(key) | c.next&1); same != nil {
				probability, same.probability = probability+same.probability, 0
			}
			if key != "" && probability >= least {
				guesses = append(guesses, Guess{key, c.next&1 != 0, probability})
			}
		}
	}
	for _, c := range byKey.all[:byKey.count] {
		if c.probability > 0 && c.probability >= least {
			if name := m.names.find(c.next &^ 1); name != nil {
				guesses = append(guesses, Guess{name.key, c.next&1 != 0, c.probability})
			}
		}
	}
	slices.SortStableFunc(guesses[first:], func(a, b Guess) int { return cmp.Compare(b.Probability, a.Probability) })
	return guesses
}

// Support returns how many recent passes of the trail's last key, and of its last stride, the model has to go by.
func (m *Model) Support(t *Trail, kind Kind) (key, stride int) {
	keys, strides := t.contexts(kind)
	if n := m.keys.find(keys[0], m.era); n != nil {
		key = int(n.total)
	}
	if n := m.strides.find(strides[0], m.era); n != nil {
		stride = int(n.total)
	}
	return key, stride
}

type candidate struct {
	next        uint32
	probability float32
}

type candidates struct {
	all   [keyOrders * edges]candidate
	count int
}

func (cs *candidates) find(next uint32) *candidate {
	for i := range cs.count {
		if cs.all[i].next == next {
			return &cs.all[i]
		}
	}
	return nil
}

// gather asks the longest context first, and passes the probability that it leaves to the shorter ones,
// for what it has not named. It returns what is left at the end.
func (cs *candidates) gather(g graph, contexts []uint32, records [][grades]record, era uint16) (left float32) {
	var known [keyOrders]*node
	for order, context := range contexts {
		known[order] = g.find(context, era)
		if known[order] == nil || known[order].counts[0] == known[order].total {
			break
		}
	}
	left = 1
	for order, n := range slices.Backward(known[:]) {
		if n == nil || n.counts[0] == 0 {
			continue
		}
		perCount := left * records[order][n.grade()].trust() / float32(n.counted())
		for i, count := range n.counts {
			if count != 0 && cs.find(n.next[i]) == nil {
				cs.all[cs.count] = candidate{n.next[i], perCount * float32(count)}
				left -= cs.all[cs.count].probability
				cs.count++
			}
		}
	}
	return max(0, left)
}
