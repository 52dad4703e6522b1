package sequence

import (
	"cmp"
	"math"
	"slices"

	"github.com/foreshard/foreshard/internal/base/packed"
)

// Write adds the model to a stored form, without the clients' histories. The names of the most used keys
// go first, and take at most nameBytes.
func (m *Model) Write(w *packed.Writer, nameBytes int) {
	w.Uint(m.steps)
	m.eachCalibration(func(r *calibration) {
		w.Sum(float64(r.hits))
		w.Sum(float64(r.tries))
	})
	m.keys.write(w, m.generation)
	m.strides.write(w, m.generation)

	var kept []keyName
	for i := range m.names {
		for _, n := range &m.names[i] {
			if n.id != 0 && m.generation-n.generation <= windowGenerations {
				kept = append(kept, n)
			}
		}
	}
	slices.SortStableFunc(kept, func(a, b keyName) int { return cmp.Compare(b.uses, a.uses) })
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
	m.eachCalibration(func(rec *calibration) {
		hits, tries := r.Sum(), r.Sum()
		r.Require(hits <= tries && tries <= math.MaxUint16)
		*rec = calibration{float32(hits), float32(tries)}
	})
	m.keys.read(r)
	m.strides.read(r)
	for r.Bool() {
		key := r.String(MaxKey)
		m.names.put(idOf(key), key, m.generation)
	}
}

func (m *Model) eachCalibration(visit func(*calibration)) {
	for kind := range m.calibrations {
		for order := range m.calibrations[kind] {
			for class := range m.calibrations[kind][order] {
				visit(&m.calibrations[kind][order][class])
			}
		}
	}
}

func (g graph) write(w *packed.Writer, generation uint16) {
	for i := range g {
		for _, n := range slices.Backward(g[i][:]) {
			if !n.inWindow(generation) {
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
		n := contextNode{context: uint32(r.Uint(math.MaxUint32))}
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
