package trace

import (
	"bytes"
	"fmt"
	"math"
	"regexp"
	"strconv"

	"github.com/foreshard/foreshard/pkg/events"
)

// numberParser parses the numbers of one trace. 1,234 and 1.234 each mean a thousand times more in some locales than in
// others, so they are read only where a flag or the trace shows which mark is the decimal one.
type numberParser struct {
	// mark is '.' or ',' once it is known.
	mark byte
	// pointByDefault takes 1.234 for a decimal while the mark is not known, as in a comma-separated file.
	pointByDefault bool
}

func newNumbers(decimal string) numberParser {
	return numberParser{mark: map[string]byte{"point": '.', "comma": ','}[decimal], pointByDefault: true}
}

var (
	withPoint = regexp.MustCompile(`^\+?((\d+|[1-9]\d{0,2}([,' \x{a0}\x{202f}]\d{3})+)(\.\d*)?|\.\d+)([eE][-+]?\d+)?$`)
	withComma = regexp.MustCompile(`^\+?((\d+|[1-9]\d{0,2}([.' \x{a0}\x{202f}]\d{3})+)(,\d*)?|,\d+)([eE][-+]?\d+)?$`)
)

// learn sets the decimal mark from a number that is valid with only one of the marks.
func (n *numberParser) learn(text []byte) {
	if n.mark == 0 && bytes.ContainsAny(text, ".,") {
		if point, comma := withPoint.Match(text), withComma.Match(text); point && !comma {
			n.mark = '.'
		} else if comma && !point {
			n.mark = ','
		}
	}
}

func (n *numberParser) parse(name field, text []byte) (float64, error) {
	if value, ok := n.plain(text); ok {
		return value, nil
	}
	n.learn(text)
	mark, pattern := byte('.'), withPoint
	if n.mark == ',' {
		mark, pattern = ',', withComma
	}
	switch {
	case !pattern.Match(text):
		return 0, fmt.Errorf("%s %.40q is not a number from 0 up, with %q before any decimals", name, text, mark)
	case n.mark == 0 && bytes.ContainsAny(text, ".,") && (!n.pointByDefault || bytes.ContainsRune(text, ',')):
		return 0, needsFlagError{fmt.Errorf("%s %q could be in thousands or have decimals: give --decimal point or --decimal comma", name, text)}
	}
	value, _ := strconv.ParseFloat(string(bytes.Map(func(r rune) rune { // an overflow gives infinity, which the callers' limits refuse
		switch {
		case r == rune(mark):
			return '.'
		case bytes.ContainsRune([]byte("0123456789eE+-"), r):
			return r
		}
		return -1
	}, text)), 64)
	return value, nil
}

// plain is the fast path for digits, with or without a point that is known to be the decimal mark.
func (n *numberParser) plain(text []byte) (float64, bool) {
	var whole uint64
	for _, c := range text {
		if c == '.' && n.mark == '.' && len(bytes.Trim(text, ".0123456789")) == 0 {
			value, err := strconv.ParseFloat(string(text), 64)
			return value, err == nil
		}
		if c-'0' > 9 {
			return 0, false
		}
		whole = whole*10 + uint64(c-'0')
	}
	return float64(whole), len(text) < 20
}

func (n *numberParser) count(series bool, text []byte) (float64, error) {
	if series {
		return n.measurement(text)
	}
	count, err := n.parse(countField, text)
	return withinCountLimit(countField, text, count, err)
}

func withinCountLimit(name field, text []byte, count float64, err error) (float64, error) {
	if count > events.MaxCount {
		return 0, fmt.Errorf("%s %.40q is over the limit of %v", name, text, events.MaxCount)
	}
	return count, err
}

func (n *numberParser) whole(name field, text []byte) (uint32, error) {
	parsed, err := n.parse(name, text)
	if parsed > math.MaxUint32 || parsed != math.Trunc(parsed) {
		return 0, fmt.Errorf("%s %.40q is not a whole number up to %d", name, text, uint32(math.MaxUint32))
	}
	return uint32(parsed), err
}
