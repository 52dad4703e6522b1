package trace

import (
	"bytes"
	"fmt"
	"math"
	"regexp"
	"strconv"

	"github.com/foreshard/foreshard/pkg/events"
)

// numbers reads the numbers of one table. 1,234 and 1.234 are each a thousand times the other in some
// country, so they are read only where the table shows which mark is the decimal one.
type numbers struct {
	pointIsDecimal, commaIsDecimal bool
}

var (
	decimal        = regexp.MustCompile(`^\+?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?$`)
	maybeThousands = regexp.MustCompile(`^[1-9]\d{0,2}[.,]\d{3}$`)
)

// learn takes note of a number whose mark cannot be separating thousands.
func (n *numbers) learn(text []byte) {
	if bytes.ContainsAny(text, ".,") && decimal.Match(text) && !maybeThousands.Match(text) {
		n.commaIsDecimal = bytes.ContainsRune(text, ',')
		n.pointIsDecimal = !n.commaIsDecimal
	}
}

func (n numbers) parse(name string, text []byte) (float64, error) {
	if whole, ok := digits(text); ok {
		return whole, nil
	}
	comma := bytes.ContainsRune(text, ',')
	if known := comma && n.commaIsDecimal || !comma && n.pointIsDecimal; !known && maybeThousands.Match(text) {
		return 0, fmt.Errorf("%s %q could be in thousands or have decimals: save numbers without thousands separators, in a comma-separated file", name, text)
	}
	value, err := strconv.ParseFloat(string(bytes.Replace(text, []byte(","), []byte("."), 1)), 64)
	if err != nil || !decimal.Match(text) {
		return 0, fmt.Errorf("%s %.40q is not a plain number from 0 up", name, text)
	}
	return value, nil
}

// digits is the quick way for the usual case.
func digits(text []byte) (value float64, ok bool) {
	for _, digit := range text {
		if digit < '0' || digit > '9' {
			return 0, false
		}
		value = value*10 + float64(digit-'0')
	}
	return value, true
}

func (n numbers) count(name string, text []byte) (float64, error) {
	count, err := n.parse(name, text)
	if count > events.MaxCount {
		return 0, fmt.Errorf("%s %.40q is over the limit of %v", name, text, events.MaxCount)
	}
	return count, err
}

func (n numbers) whole(name string, text []byte) (value uint32, present bool, err error) {
	if len(text) == 0 {
		return 0, false, nil
	}
	parsed, err := n.parse(name, text)
	if parsed > math.MaxUint32 || parsed != math.Trunc(parsed) {
		return 0, false, fmt.Errorf("%s %.40q is not a whole number up to %d", name, text, uint32(math.MaxUint32))
	}
	return uint32(parsed), err == nil, err
}
