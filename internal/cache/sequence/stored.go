package sequence

import (
	"cmp"
	"math"
	"slices"

	"github.com/foreshard/foreshard/internal/base/packed"
)

// Write adds the model to a stored form, without the clients' trails. The names of the most used keys
// go first, and take at most nameBytes.
func (m *Model) Write(w *packed.Writer, nameBytes int) {
	w.Uint(m.steps)
	m.eachRecord(func(r *record) {
		w.Figure(float64(r.right))
		w.Figure(float64(r.tries))
	})
	m.keys.write(w, m.era)
	m.strides.write(w, m.era)

	var kept []name
	for i := range m.names {
		for _, n := range &m.names[i] {
			if n.id != 0 && m.era-n.era <= windowEras {
				kept = append(kept, n)
			}
		}
	}
	slices.SortStableFunc(kept, func(a, b name) int { return cmp.Compare(b.uses, a.uses) })
	for _, n := range kept {
		nameBytes -= len(n.key) + 3
		if nameBytes >= 0 {
			w.Bool(true)
			w.String(n.key)
		}
	}
	w.Bool(false)
}

// Read adds what [Model.Write] wrote to a new model, which may be of another size.
func (m *Model) Read(r *packed.Reader) {
	m.steps = r.Uint(math.MaxInt64)
	m.eachRecord(func(rec *record) {
		right, tries := r.Figure(), r.Figure()
		r.Require(right <= tries && tries <= math.MaxUint16)
		*rec = record{float32(right), float32(tries)}
	})
	m.keys.read(r)
	m.strides.read(r)
	for r.Bool() {
		key := r.String(MaxKey)
		m.names.keep(idOf(key), key, m.era)
	}
}

func (m *Model) eachRecord(visit func(*record)) {
	for kind := range m.records {
		for order := range m.records[kind] {
			for grade := range m.records[kind][order] {
				visit(&m.records[kind][order][grade])
			}
		}
	}
}

func (g graph) write(w *packed.Writer, era uint16) {
	for i := range g {
		for _, n := range slices.Backward(g[i][:]) {
			if !n.inWindow(era) {
				continue
			}
			w.Uint(uint64(n.context))
			w.Uint(uint64(n.total))
			for edge, count := range n.counts {
				w.Uint(uint64(count))
				if count == 0 {
					break
				}
				w.Uint(uint64(n.next[edge]))
			}
		}
	}
	w.Uint(0)
}

func (g graph) read(r *packed.Reader) {
	for {
		n := node{context: uint32(r.Uint(math.MaxUint32))}
		if n.context == 0 {
			return
		}
		n.total = uint8(r.Uint(maxTotal - 1))
		for edge := range n.counts {
			n.counts[edge] = uint8(r.Uint(maxTotal))
			if n.counts[edge] == 0 {
				break
			}
			n.next[edge] = uint32(r.Uint(math.MaxUint32))
		}
		r.Require(n.total > 0 && n.counted() <= int(n.total))
		g.add(n)
	}
}
