// Package timestamp reads the times that events and traces are written with.
package timestamp

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// A Parser reads RFC 3339, dates as spreadsheets write them, and numbers since 1970. A time without a zone is
// in UTC. The zero Parser guesses nothing.
type Parser struct {
	// Order applies to dates that do not begin with a four-digit year. If it is not set, the first date that can be
	// read in only one way sets it.
	Order Order
	// Unit applies to times that are numbers. If it is not set, it is inferred from each number's size, which is right
	// for every time from 1973 to 5138.
	Unit time.Duration

	// minuteText and minute cache the last minute parsed, which consecutive times mostly share.
	minuteText [len("2024-01-31T18:00:")]byte
	minute     int64
}

// SpreadsheetDay is the unit of a date that has lost its format in a spreadsheet. It counts from 1900.
const SpreadsheetDay = 24 * time.Hour

// AmbiguousError is the error for a time that needs the Parser's Order or Unit to be set.
type AmbiguousError struct {
	Text string
	// Number says that it may be a number since 1970, or else a date. Otherwise the date's order is in doubt.
	Number bool
}

func (a *AmbiguousError) Error() string {
	if a.Number {
		return fmt.Sprintf("time %.40q may be a date or a number since 1970", a.Text)
	}
	return fmt.Sprintf("in time %.40q the day or the month may be first", a.Text)
}

// Parse reads a single time. With no other dates to show the order, it refuses a date whose order would have to be
// inferred.
func Parse(text string) (time.Time, error) {
	var p Parser
	t, err := p.Parse([]byte(text))
	if _, ambiguous := err.(*AmbiguousError); ambiguous || p.Order != "" { //nolint:errorlint // it is never wrapped
		return time.Time{}, fmt.Errorf("time %.40q could be read in two ways: write it as 2024-01-31T18:00:00Z", text)
	}
	return t, err
}

// Parse returns a time in UTC, cut to the microsecond.
func (p *Parser) Parse(text []byte) (t time.Time, err error) {
	if usual, ok := p.parseCommonUTC(text); ok {
		return usual, nil
	} else if whole, decimals, isNumber := splitNumber(text); isNumber {
		t, err = p.parseNumber(text, whole, decimals)
	} else if t.UnmarshalText(text) != nil {
		t, err = p.parseExponentOrDate(string(text))
	}
	if err != nil {
		return time.Time{}, err
	}
	return time.Unix(t.Unix(), int64(t.Nanosecond()/1000*1000)).UTC(), nil
}

// parseCommonUTC is the fast path for 2024-01-31T18:00:00Z, also with a space, with decimals and without the Z.
func (p *Parser) parseCommonUTC(text []byte) (time.Time, bool) {
	const length = len(p.minuteText)
	if len(text) < length+2 || text[length-1] != ':' {
		return time.Time{}, false
	}
	if start := [length]byte(text); start != p.minuteText {
		spaced := start
		if spaced[10] == 'T' {
			spaced[10] = ' '
		}
		minute, err := time.Parse("2006-01-02 15:04:", string(spaced[:]))
		if err != nil {
			return time.Time{}, false
		}
		p.minuteText, p.minute = start, minute.Unix()
	}
	seconds := text[length:]
	if last := len(seconds) - 1; seconds[last] == 'Z' {
		seconds = seconds[:last]
	}
	second, billionths, ok := splitNumber(seconds)
	return time.Unix(p.minute+int64(second), int64(billionths/1000*1000)).UTC(),
		ok && second < 60 && (len(seconds) == 2 || len(seconds) > 3 && seconds[2] < '0')
}

// splitNumber returns a number's whole part, and its decimals as billionths.
func splitNumber(text []byte) (whole, billionths uint64, ok bool) {
	const maxDigits = 19
	n := 0
	for ; n < len(text) && text[n]-'0' <= 9; n++ {
		whole = whole*10 + uint64(text[n]-'0')
	}
	if n == 0 || n > maxDigits || n == len(text) || text[n] != '.' && text[n] != ',' {
		return whole, 0, n > 0 && n <= maxDigits && n == len(text)
	}
	for place, c := range text[n+1:] {
		if c-'0' > 9 {
			return 0, 0, false
		}
		if place < len(decimalPlaces) {
			billionths += uint64(c-'0') * decimalPlaces[place]
		}
	}
	return whole, billionths, true
}

var decimalPlaces = [...]uint64{1e8, 1e7, 1e6, 1e5, 1e4, 1e3, 100, 10, 1}

// compactDate matches numbers that are more likely a date without separators than a time in the 1970s or the
// 2600s.
var compactDate = regexp.MustCompile(`^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?$`)

func (p *Parser) parseNumber(text []byte, whole, billionths uint64) (time.Time, error) {
	if length := len(text); p.Unit == 0 && (length == 8 || length == 12 || length == 14) && compactDate.Match(text) {
		if p.Order != YearFirst {
			return time.Time{}, &AmbiguousError{Text: string(text), Number: true}
		}
		return time.Parse("20060102150405"[:length], string(text))
	}
	perSecond := uint64(1)
	switch p.Unit {
	case 0:
		for whole/perSecond >= 1e11 {
			perSecond *= 1000
		}
	case SpreadsheetDay:
		const epochDay, lastDay = 25569, 2958465
		day := time.Unix((int64(min(whole, lastDay+1))-epochDay)*86400, 0)
		return day.Add(time.Duration(billionths * 86400)).Round(time.Second), nil // the decimals are seldom finer
	default:
		perSecond = uint64(time.Second / p.Unit)
	}
	if whole/perSecond > 1e12 {
		return time.Time{}, fmt.Errorf("time %.40q is too large for its unit", text)
	}
	return time.Unix(int64(whole/perSecond), int64((whole%perSecond*1e9+billionths)/perSecond)), nil
}

var exponent = regexp.MustCompile(`^(\d(?:[.,]\d+)?)([eE])\+?\d\d?$`)

func (p *Parser) parseExponentOrDate(text string) (time.Time, error) {
	parts := exponent.FindStringSubmatch(text)
	if parts == nil {
		return p.parseDate(text)
	}
	n, _ := strconv.ParseFloat(strings.Replace(text, ",", ".", 1), 64) // its form is checked, and it cannot overflow
	// Programs write all the digits that a float needs. A spreadsheet writes a capital E, and rounds.
	if parts[2] == "E" && len(parts[1]) <= len("1.70670") && strings.Contains(text, "+") && n >= 1e6 {
		return time.Time{}, fmt.Errorf("time %.40q has been rounded by a spreadsheet: format the column as whole numbers, and save it again", text)
	}
	return p.Parse(strconv.AppendFloat(nil, n, 'f', -1, 64))
}
