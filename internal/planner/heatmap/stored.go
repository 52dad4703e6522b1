package heatmap

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/klauspost/compress/snappy"

	"github.com/foreshard/foreshard/internal/base/packed"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	storedVersion = 1
	maxNodeName   = 1 << 10
)

// Encode returns the stored form. Nodes' counts are kept exactly, and slots' to within 0.4%.
func (h *History) Encode() []byte {
	var w packed.Writer
	w.Uint(storedVersion)
	for _, tier := range h.tiers {
		w.Int(int64(tier.Step))
		w.Count(len(tier.Columns))
		for _, c := range tier.Columns {
			w.Int(c.Start.UnixMicro())
			w.Int(c.End.UnixMicro())
			w.Sum(c.Seconds)
			w.Count(len(c.Nodes))
			for _, node := range slices.Sorted(maps.Keys(c.Nodes)) {
				w.String(node)
				w.Sum(c.Nodes[node])
			}
			w.String(string(snappy.Encode(nil, toBfloat16(c.Slots))))
		}
	}
	return w
}

// Restore returns the history that Encode stored, which must be of the same slots and windows.
func Restore(space ring.Space, interval time.Duration, data []byte) (*History, error) {
	h, r := NewHistory(space, interval), packed.NewReader(data)
	r.Version(storedVersion)
	for i := range h.tiers {
		tier := &h.tiers[i]
		r.Require(r.Int() == int64(tier.Step))
		for range r.Count(Columns) {
			c := Column{Start: time.UnixMicro(r.Int()).UTC(), End: time.UnixMicro(r.Int()).UTC(), Seconds: r.Sum(), Nodes: map[string]float64{}}
			// Nodes come and go within a column, so it may have more than a fleet does.
			for range r.Count(4 * ring.MaxNodes) {
				node := r.String(maxNodeName)
				c.Nodes[node] = r.Sum()
			}
			c.Slots = fromBfloat16([]byte(r.String(snappy.MaxEncodedLen(2*space.Len()))), space.Len())
			r.Require(c.Slots != nil && c.Seconds > 0 && c.Start.Before(c.End))
			tier.Columns = append(tier.Columns, c)
		}
	}
	if err := r.End(); err != nil {
		return nil, fmt.Errorf("the history of the load: %w", err)
	}
	return h, nil
}

// toBfloat16 keeps the upper 16 bits of each count: all the first bytes, which compress well, and then all the
// second.
func toBfloat16(counts []float32) []byte {
	const largest = 1e38
	planes := make([]byte, 2*len(counts))
	for i, count := range counts {
		bits := math.Float32bits(min(count, largest)) + 1<<15
		planes[i], planes[len(counts)+i] = byte(bits>>24), byte(bits>>16)
	}
	return planes
}

// fromBfloat16 decompresses and reverses toBfloat16. It returns nil unless the data holds exactly one valid count per
// slot.
func fromBfloat16(compressed []byte, slots int) []float32 {
	if size, err := snappy.DecodedLen(compressed); err != nil || size != 2*slots {
		return nil
	}
	planes, err := snappy.Decode(nil, compressed)
	if err != nil {
		return nil
	}
	counts := make([]float32, slots)
	for i := range counts {
		counts[i] = math.Float32frombits(uint32(planes[i])<<24 | uint32(planes[slots+i])<<16)
		if !(counts[i] >= 0) {
			return nil
		}
	}
	return counts
}
