package sequence

import (
	"cmp"
	"slices"
)

const (
	strideNodes = 1024
	// maxClients is how many clients' histories are always kept. Up to twice as many may be.
	maxClients = 4096
	// trainedAfter is the number of steps from which the model counts as trained.
	trainedAfter = 100
)

// A Model learns from accesses, and predicts the next. Next and Write only read it; Observe must run alone.
type Model struct {
	keys, strides graph
	names         nameTable
	calibrations  [kinds][keyOrders + strideOrders][nodeClasses]calibration

	// steps counts the accesses learned from. A generation, an eighth of the sliding window, has generationSteps of them.
	steps, generationSteps uint64
	generation             uint16

	clients, olderClients map[uint64]*ClientHistory
}

// New returns a model with about the given number of nodes, of 44 bytes each, and the names of half as many keys.
// Its window is eight times as many accesses.
func New(nodes int) *Model {
	sets := nodes/ways + 2
	return &Model{
		keys: make(graph, sets), strides: make(graph, strideNodes/ways), names: make(nameTable, sets/2),
		generationSteps: uint64(sets * ways), clients: map[uint64]*ClientHistory{},
	}
}

// Steps returns the number of accesses that the model has learned from.
func (m *Model) Steps() uint64 { return m.steps }

// Trained reports whether the model has seen enough accesses to predict from.
func (m *Model) Trained() bool { return m.steps >= trainedAfter }

// Observe learns from a client's next access, and returns its history, which is valid until the next call.
func (m *Model) Observe(client uint64, key string, write bool) *ClientHistory {
	t := m.historyOf(client)
	s := t.stepTo(key, write)
	if t.keys[0] != 0 && s.id != t.keys[0] {
		m.steps++
		if m.steps%m.generationSteps == 0 {
			m.generation++
		}
		if len(key) <= MaxKey {
			m.names.put(s.id, key, m.generation)
		}
		kind := t.Kind()
		keys, strides := t.contexts(kind)
		m.learn(m.keys, keys[:], m.calibrations[kind][:], s.id|bit(write))
		m.learn(m.strides, strides[:], m.calibrations[kind][keyOrders:], uint32(s.stride)<<1|bit(write))
	}
	t.push(&s)
	return t
}

// learn counts next in each context. It adds a longer context only if the shorter one has had different successors.
func (m *Model) learn(g graph, contexts []uint32, calibrations [][nodeClasses]calibration, next uint32) {
	for order, context := range contexts {
		if context == 0 {
			return
		}
		n := g.find(context, m.generation)
		if n == nil {
			g.add(contextNode{context: context, generation: m.generation, total: 1, counts: [edges]uint8{1}, next: [edges]uint32{next}})
			return
		}
		class := n.class()
		calibrations[order][class].add(n.countNext(next) >= 0)
		n.generation = m.generation
		if n.counts[0] == n.total {
			return
		}
	}
}

func (m *Model) historyOf(client uint64) *ClientHistory {
	t := m.clients[client]
	if t != nil {
		return t
	}
	t = m.olderClients[client]
	if t == nil {
		t = &ClientHistory{}
	}
	if len(m.clients) == maxClients {
		m.clients, m.olderClients = map[uint64]*ClientHistory{}, m.clients
	}
	m.clients[client] = t
	return t
}

// BreakSequences notes that accesses were skipped, so each client's next access is not learned as following its last.
func (m *Model) BreakSequences() {
	m.olderClients = nil
	for _, t := range m.clients {
		*t = ClientHistory{accesses: t.accesses, writeShare: t.writeShare}
	}
}

// A Prediction is an access that may come next.
type Prediction struct {
	Key         string
	Write       bool
	Probability float32
}

// Next appends the accesses that follow a history with at least the given probability, likeliest first, by
// the model of one kind of client. The remaining probability is that of any other access.
func (m *Model) Next(predictions []Prediction, t *ClientHistory, kind ClientKind, least float32) []Prediction {
	keys, strides := t.contexts(kind)
	var byKey, byStride candidates
	left := byKey.collect(m.keys, keys[:], m.calibrations[kind][:], m.generation)
	byStride.collect(m.strides, strides[:], m.calibrations[kind][keyOrders:], m.generation)

	first := len(predictions)
	for _, c := range byStride.all[:byStride.count] {
		// Building the key of a stride allocates. Do so only if it may reach the threshold, alone or with a known key.
		if stride := int32(c.next) >> 1; stride != 0 && c.probability >= least/2 {
			key, probability := t.last.plus(stride), left*c.probability
			if same := byKey.find(idOf(key) | c.next&1); same != nil {
				probability, same.probability = probability+same.probability, 0
			}
			if key != "" && probability >= least {
				predictions = append(predictions, Prediction{key, c.next&1 != 0, probability})
			}
		}
	}
	for _, c := range byKey.all[:byKey.count] {
		if c.probability > 0 && c.probability >= least {
			if name := m.names.find(c.next &^ 1); name != nil {
				predictions = append(predictions, Prediction{name.key, c.next&1 != 0, c.probability})
			}
		}
	}
	slices.SortStableFunc(predictions[first:], func(a, b Prediction) int { return cmp.Compare(b.Probability, a.Probability) })
	return predictions
}

// Support returns how often the model has recently seen the history's last key, and its last stride.
func (m *Model) Support(t *ClientHistory, kind ClientKind) (key, stride int) {
	keys, strides := t.contexts(kind)
	if n := m.keys.find(keys[0], m.generation); n != nil {
		key = int(n.total)
	}
	if n := m.strides.find(strides[0], m.generation); n != nil {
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

// collect takes candidates from the longest context first, and passes the remaining probability to the shorter
// ones, for the keys that are not candidates yet. It returns the probability that remains at the end.
func (cs *candidates) collect(g graph, contexts []uint32, calibrations [][nodeClasses]calibration, generation uint16) (left float32) {
	var known [keyOrders]*contextNode
	for order, context := range contexts {
		known[order] = g.find(context, generation)
		if known[order] == nil || known[order].counts[0] == known[order].total {
			break
		}
	}
	left = 1
	for order, n := range slices.Backward(known[:]) {
		if n == nil || n.counts[0] == 0 {
			continue
		}
		perCount := left * calibrations[order][n.class()].hitProbability() / float32(n.counted())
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
