package ring

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"
)

// A Range is a run of slots, both ends included.
type Range struct {
	First, Last Slot
}

// Len returns the number of slots in r.
func (r Range) Len() int { return int(r.Last) - int(r.First) + 1 }

// String returns "FIRST-LAST", or one number for a single slot.
func (r Range) String() string {
	if r.First == r.Last {
		return strconv.Itoa(int(r.First))
	}
	return fmt.Sprintf("%d-%d", r.First, r.Last)
}

// Ranges is a set of slots, as ascending ranges that do not overlap.
// As text and in JSON it reads "0-99,512".
type Ranges []Range

// RangesOf returns the set of the given slots, which may be in any order and may repeat.
func RangesOf(slots []Slot) Ranges {
	singles := make(Ranges, len(slots))
	for i, slot := range slots {
		singles[i] = Range{slot, slot}
	}
	return slices.Clone(singles.merged())
}

// ParseRanges reads a list such as "0-99,512". The parts may be in any order and may overlap.
func ParseRanges(text string) (Ranges, error) {
	if strings.TrimSpace(text) == "" {
		return nil, nil
	}
	var parsed Ranges
	for part := range strings.SplitSeq(text, ",") {
		firstText, lastText, isRun := strings.Cut(part, "-")
		if !isRun {
			lastText = firstText
		}
		first, firstErr := strconv.ParseUint(strings.TrimSpace(firstText), 10, 31)
		last, lastErr := strconv.ParseUint(strings.TrimSpace(lastText), 10, 31)
		if firstErr != nil || lastErr != nil || first > last {
			return nil, fmt.Errorf("%q is not a slot or a range such as 0-4095", part)
		}
		parsed = append(parsed, Range{Slot(first), Slot(last)})
	}
	return parsed.merged(), nil
}

// merged sorts rs in place and joins the ranges that touch.
func (rs Ranges) merged() Ranges {
	if len(rs) == 0 {
		return nil
	}
	slices.SortFunc(rs, func(a, b Range) int { return cmp.Compare(a.First, b.First) })
	out := rs[:1]
	for _, r := range rs[1:] {
		if last := &out[len(out)-1]; r.First <= last.Last+1 {
			last.Last = max(last.Last, r.Last)
		} else {
			out = append(out, r)
		}
	}
	return out
}

// Len returns the number of slots in the set.
func (rs Ranges) Len() int {
	total := 0
	for _, r := range rs {
		total += r.Len()
	}
	return total
}

// Contains reports whether slot is in the set.
func (rs Ranges) Contains(slot Slot) bool {
	at, _ := slices.BinarySearchFunc(rs, slot, func(r Range, slot Slot) int { return cmp.Compare(r.Last, slot) })
	return at < len(rs) && rs[at].First <= slot
}

// All yields the slots in ascending order.
func (rs Ranges) All() iter.Seq[Slot] {
	return func(yield func(Slot) bool) {
		for _, r := range rs {
			for offset := range r.Len() {
				if !yield(r.First + Slot(offset)) {
					return
				}
			}
		}
	}
}

// Union returns the slots that are in rs or in other.
func (rs Ranges) Union(other Ranges) Ranges { return slices.Concat(rs, other).merged() }

// Without returns the slots of rs that are not in other.
func (rs Ranges) Without(other Ranges) Ranges {
	var out Ranges
	for _, r := range rs {
		for len(other) > 0 && other[0].Last < r.First {
			other = other[1:]
		}
		for _, hole := range other {
			if hole.First > r.Last {
				break
			}
			if hole.First > r.First {
				out = append(out, Range{r.First, hole.First - 1})
			}
			r.First = hole.Last + 1
		}
		if r.First <= r.Last {
			out = append(out, r)
		}
	}
	return out
}

// String returns the form that [ParseRanges] reads.
func (rs Ranges) String() string {
	parts := make([]string, len(rs))
	for i, r := range rs {
		parts[i] = r.String()
	}
	return strings.Join(parts, ",")
}

// MarshalText implements [encoding.TextMarshaler].
func (rs Ranges) MarshalText() ([]byte, error) { return []byte(rs.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (rs *Ranges) UnmarshalText(text []byte) (err error) {
	*rs, err = ParseRanges(string(text))
	return err
}
