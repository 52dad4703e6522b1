package tap

import (
	"slices"

	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A row is some accesses that are alike, with their cost together.
type row struct {
	rowName
	count float64
	cost
	// guessedOut stands for bytes out of which only the proportion to other guesses is known.
	guessedOut float64
	// atMost bounds micros, unless it is zero.
	atMost float64
	// sampleWeight is the count by the burst alone.
	sampleWeight float64
	// size is the key's, or zero.
	size float64
}

type rowName struct {
	slot ring.Slot
	op   events.Op
	// The names are empty unless sampled is set. A key is rare if it has not been sampled often enough to be called hot.
	sampled, rare        bool
	key, command, client string
}

func microsOf(r *row) *float64   { return &r.micros }
func bytesInOf(r *row) *float64  { return &r.bytesIn }
func bytesOutOf(r *row) *float64 { return &r.bytesOut }
func countOf(r *row) *float64    { return &r.count }

func sumOf(rows []row, of func(*row) *float64) (sum float64) {
	for i := range rows {
		sum += *of(&rows[i])
	}
	return sum
}

// scaleTo makes one figure of the rows sum to total. If all are zero, it goes by their counts.
func scaleTo(total float64, rows []row, of func(*row) *float64) {
	by := of
	if sumOf(rows, of) == 0 {
		by = countOf
	}
	if sum := sumOf(rows, by); sum > 0 {
		for i := range rows {
			*of(&rows[i]) = *by(&rows[i]) * total / sum
		}
	}
}

const (
	// A row is heavy if it has over 1/heavyFactor of a tick's cost, and its accesses cost heavyFactor times the others'.
	heavyFactor = 8
	// maxHeavyRows are remembered, for heavyTicks each.
	maxHeavyRows, heavyTicks = 16, 120
	// unexplainedFactor is how far a total may be above what the sample explains, by chance alone.
	unexplainedFactor = 1.3
	levelDecay        = 0.95
)

// A divider divides an exact total among sampled rows. Most bursts miss a call that is rare and costly, and plain
// scaling would then charge the cheap calls for it. So what a sample does not explain goes to the slots in which such
// calls were last seen.
type divider struct {
	// totals and estimates are decaying sums, whose ratio turns an estimate into the total's unit.
	totals, estimates float64
	ticks             int
	heavy             []heavyRow
}

type heavyRow struct {
	rowName
	// each is the estimate for one access.
	each float64
	tick int
}

// missed returns rows for the part of total that the sample does not explain, and that part.
func (d *divider) missed(total float64, rows []row, of func(*row) *float64) (more []row, part float64) {
	estimate, count := sumOf(rows, of), sumOf(rows, countOf)
	d.totals, d.estimates, d.ticks = d.totals*levelDecay+total, d.estimates*levelDecay+estimate, d.ticks+1
	d.heavy = slices.DeleteFunc(d.heavy, func(h heavyRow) bool { return d.ticks-h.tick > heavyTicks })
	for i := range rows {
		r, amount := &rows[i], *of(&rows[i])
		if r.sampled && amount > estimate/heavyFactor && amount*(count-r.count) > heavyFactor*(estimate-amount)*r.count {
			d.heavy = append(d.heavy[max(len(d.heavy)+1-maxHeavyRows, 0):], heavyRow{rowName{slot: r.slot, op: r.op}, amount / r.count, d.ticks})
		}
	}
	if len(d.heavy) == 0 || d.estimates == 0 || total <= unexplainedFactor*estimate*d.totals/d.estimates {
		return nil, 0
	}
	level := d.totals / d.estimates
	part = total - level*estimate
	all := 0.0
	for _, h := range d.heavy {
		all += h.each
	}
	for _, h := range d.heavy {
		r := row{rowName: h.rowName, count: min(part/level/all, count/heavyFactor/float64(len(d.heavy)))}
		*of(&r) = part * h.each / all
		more = append(more, r)
	}
	return more, part
}

// divide makes one figure of the rows sum to total, and returns them with any that it adds. Their counts keep their sum.
func (d *divider) divide(total float64, rows []row, of func(*row) *float64) []row {
	more, part := d.missed(total, rows, of)
	scaleTo(total-part, rows, of)
	return withRows(rows, more)
}

// withRows adds rows, and scales the counts so that their sum stays.
func withRows(rows, more []row) []row {
	if len(more) > 0 {
		count := sumOf(rows, countOf)
		rows = append(rows, more...)
		scaleTo(count, rows, countOf)
	}
	return rows
}

const (
	// gapSlack allows for the sample being cheaper than the rest of its tick.
	gapSlack = 1.5
	// maxRaise is the most by which a call's time is raised, because that of others has proved too high.
	maxRaise = 32
)

// boundByGaps takes rows whose times sum to a true total. It lowers those that are more than MONITOR's timestamps
// allow, and raises the others by as much. That finds the calls whose cost lies in their arguments.
func boundByGaps(rows []row) {
	total, raise := sumOf(rows, microsOf), 1.0
	bounded := func(r *row) float64 {
		if r.atMost > 0 {
			return min(raise*r.micros, gapSlack*r.atMost)
		}
		return raise * r.micros
	}
	for range 16 {
		sum := 0.0
		for i := range rows {
			sum += bounded(&rows[i])
		}
		if sum >= 0.99*total {
			break
		}
		raise = min(raise*total/sum, maxRaise)
	}
	for i := range rows {
		rows[i].micros = bounded(&rows[i])
	}
}
