package forecast

import "math"

// columns numbers the series in the order of their first load, so that the others take no room.
type columns struct {
	series []int32 // by column
	column []int32 // by series; -1 until it has had load
}

func newColumns(series int) columns {
	c := columns{column: make([]int32, series)}
	for i := range c.column {
		c.column[i] = -1
	}
	return c
}

func (c *columns) add(series int) {
	c.column[series] = int32(len(c.series))
	c.series = append(c.series, int32(series))
}

// gather turns loads by series into a row.
func (c *columns) gather(loads []float64) row {
	for series, load := range loads {
		if load > 0 && c.column[series] < 0 {
			c.add(series)
		}
	}
	r := make(row, len(c.series))
	for i, series := range c.series {
		r[i] = float32(loads[series])
	}
	return r
}

// A row holds one value per column. All series share their windows and gaps, so most of the work
// is weighted sums of whole rows. An old row is short of the newer columns, which count as zero.
type row []float32

func newRows(count, width int) []row {
	rows := make([]row, count)
	for i := range rows {
		rows[i] = make(row, width)
	}
	return rows
}

func pointers(groups ...[]row) []*row {
	var all []*row
	for _, rows := range groups {
		for i := range rows {
			all = append(all, &rows[i])
		}
	}
	return all
}

func (r row) at(i int) float32 {
	if i < len(r) {
		return r[i]
	}
	return 0
}

func (r row) widened(width int) row {
	return append(r, make(row, width-len(r))...)
}

func (r row) sum() float64 {
	var sum float64
	for _, v := range r {
		sum += float64(v)
	}
	return sum
}

func (r row) addScaled(other row, weight float64) {
	w := float32(weight)
	r = r[:len(other)]
	for i, v := range other {
		r[i] += w * v
	}
}

// approach moves r the given share of the way to target.
func (r row) approach(target row, share float64) {
	s := float32(share)
	for i, v := range r {
		r[i] = flushToZero((1-s)*v + s*target.at(i))
	}
}

// quantize rounds to 8 significant bits, at most 0.4% off, which halves a row's stored size.
func (r row) quantize() row {
	for i, v := range r {
		r[i] = math.Float32frombits((math.Float32bits(v) + 0x8000) &^ 0xffff)
	}
	return r
}

// flushToZero ends a decay before it reaches the denormal numbers, on which a CPU is many times slower.
func flushToZero(v float32) float32 {
	if v < 1e-30 {
		return 0
	}
	return v
}

func abs(v float32) float32 { return math.Float32frombits(math.Float32bits(v) &^ (1 << 31)) }

func sqrt(v float32) float32 { return float32(math.Sqrt(float64(v))) }

// fastMin and fastMax are min and max for numbers that are not both negative. Comparing their bits
// takes no branch, which is several times faster on noisy loads.
func fastMin(a, b float32) float32 { return fromBits(min(bits(a), bits(b))) }

func fastMax(a, b float32) float32 { return fromBits(max(bits(a), bits(b))) }

func bits(v float32) int32 { return int32(math.Float32bits(v)) }

func fromBits(b int32) float32 { return math.Float32frombits(uint32(b)) }

// retention is the decay factor per step, for a half-life in steps.
func retention(halfLife float64) float64 { return math.Exp2(-1 / halfLife) }

// weighted is a row and its weight in a mean.
type weighted struct {
	row    row
	weight float64
}

func weightedMean(parts []weighted, width int) row {
	var total float64
	for _, p := range parts {
		total += p.weight
	}
	mean := make(row, width)
	for _, p := range parts {
		mean.addScaled(p.row, p.weight/total)
	}
	return mean
}
