package breakdown

import (
	"fmt"
	"math"
	"slices"

	"github.com/foreshard/foreshard/internal/base/packed"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	storedVersion = 1
	// storedBytes is the size to which a stored summary is cut, by keeping fewer entries for each node.
	storedBytes = 192 << 10
	maxNodeName = 1 << 10
)

// Encode returns the stored form, which is nil for an empty summary.
func (s Summary) Encode() []byte {
	if len(s) == 0 {
		return nil
	}
	for keeps := summaryKeeps; ; keeps /= 2 {
		if data := s.encode(keeps); len(data) <= storedBytes || keeps == 0 {
			return data
		}
	}
}

func (s Summary) encode(keeps int) []byte {
	var w packed.Writer
	writeUse := func(u Use) {
		for _, figure := range u.figures() {
			w.Sum(packed.Shortened(*figure))
		}
	}
	w.Uint(storedVersion)
	w.Count(len(s))
	for _, name := range s.names("") {
		node := s[name]
		w.String(name)
		writeUse(node.Total)
		writeUse(node.Named)
		w.Bool(node.Sampled)
		for _, entries := range node.Entries {
			entries = topEntries(entries, keeps)
			w.Count(len(entries))
			for _, entry := range entries {
				w.String(entry.Name)
				w.Bool(entry.Cut)
				w.Uint(uint64(entry.Slot))
				w.Count(min(entry.Samples, math.MaxInt32))
				writeUse(entry.Use)
			}
		}
	}
	return w
}

// Decode reads and checks the stored form of a summary of a fleet with so many slots.
func Decode(data []byte, slots int) (Summary, error) {
	if len(data) == 0 {
		return nil, nil //nolint:nilnil // a nil Summary is an empty one
	}
	s, r := Summary{}, packed.NewReader(data)
	readUse := func() Use { return Use{r.Sum(), r.Sum(), r.Sum(), r.Sum()} }
	r.Version(storedVersion)
	// Nodes come and go within a summary, so it may have more than a fleet does.
	for range r.Count(4 * ring.MaxNodes) {
		name := r.String(maxNodeName)
		node := Node{Totals: Totals{readUse(), readUse(), r.Bool()}}
		for d := range node.Entries {
			for range r.Count(summaryKeeps * len(Resources())) {
				entry := Entry{r.String(MaxName), r.Bool(), ring.Slot(r.Count(slots - 1)), r.Count(math.MaxInt32), readUse()}
				node.Entries[d] = append(node.Entries[d], entry)
			}
			r.Require(slices.IsSortedFunc(node.Entries[d], byName))
		}
		s[name] = node
	}
	if err := r.End(); err != nil {
		return nil, fmt.Errorf("the breakdown: %w", err)
	}
	return s, nil
}
