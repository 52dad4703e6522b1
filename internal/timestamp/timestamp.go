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
	// Order is that of the dates which do not begin with a year of four digits. If it is not set, the first
	// date that can be read in only one way sets it.
	Order Order
	// Unit is that of numbers. If it is not set, a number's size tells it, which is right for every time
	// from 1973 to 5138.
	Unit time.Duration
}

// SpreadsheetDay is the unit of a date that has lost its format in a spreadsheet. It counts from 1900.
const SpreadsheetDay = 24 * time.Hour

// Ambiguous is the error for a time that a Parser's settings would settle.
type Ambiguous struct {
	Text string
	// Number says that it may be a number since 1970, or else a date. Otherwise the date's order is in doubt.
	Number bool
}

func (a *Ambiguous) Error() string {
	if a.Number {
		return fmt.Sprintf("time %.40q may be a date or a number since 1970", a.Text)
	}
	return fmt.Sprintf("in time %.40q the day or the month may be first", a.Text)
}

// Parse reads a time that stands alone, and so refuses any date whose order could differ from its neighbours'.
func Parse(text string) (time.Time, error) {
	var p Parser
	t, err := p.Parse([]byte(text))
	if _, ambiguous := err.(*Ambiguous); ambiguous || p.Order != "" { //nolint:errorlint // it is never wrapped
		return time.Time{}, fmt.Errorf("time %.40q could be read in two ways: write it as 2024-01-31T18:00:00Z", text)
	}
	return t, err
}

// Parse returns a time in UTC, cut to the microsecond.
func (p *Parser) Parse(text []byte) (t time.Time, err error) {
	if whole, decimals, isNumber := splitNumber(text); isNumber {
		t, err = p.number(text, whole, decimals)
	} else if usual, ok := inUTC(text); ok {
		return usual, nil
	} else if t.UnmarshalText(text) != nil {
		t, err = p.loosely(string(text))
	}
	if err != nil {
		return time.Time{}, err
	}
	return time.Unix(t.Unix(), int64(t.Nanosecond()/1000*1000)).UTC(), nil
}

// inUTC is the quick way for 2024-01-31T18:00:00Z, also with a space, with decimals and without the Z.
func inUTC(text []byte) (time.Time, bool) {
	const length = len(time.DateTime)
	if len(text) < length || text[4] != '-' || text[7] != '-' || text[10] != 'T' && text[10] != ' ' || text[13] != ':' || text[16] != ':' {
		return time.Time{}, false
	}
	var parts [6]int
	for i, at := range [...]int{0, 2, 5, 8, 11, 14} {
		tens, ones := text[at]-'0', text[at+1]-'0'
		if tens > 9 || ones > 9 {
			return time.Time{}, false
		}
		parts[i] = int(tens*10 + ones)
	}
	seconds := text[length-2:]
	if last := len(seconds) - 1; seconds[last] == 'Z' {
		seconds = seconds[:last]
	}
	second, billionths, ok := splitNumber(seconds)
	year, month, day, hour, minute := parts[0]*100+parts[1], time.Month(parts[2]), parts[3], parts[4], parts[5]
	if !ok || len(seconds) > 2 && seconds[2] >= '0' || month < 1 || month > 12 || day < 1 || hour > 23 || minute > 59 || second > 59 {
		return time.Time{}, false
	}
	t := time.Date(year, month, day, hour, minute, int(second), int(billionths/1000*1000), time.UTC)
	return t, day <= 28 || t.Day() == day
}

// splitNumber returns a number's whole part, and its decimals as billionths.
func splitNumber(text []byte) (whole, billionths uint64, ok bool) {
	const maxDigits = 19
	scale := uint64(0) // of the next decimal, times ten
	for i, c := range text {
		switch digit := uint64(c - '0'); {
		case (c == '.' || c == ',') && scale == 0 && i > 0:
			scale = 1e9
		case digit > 9, scale == 0 && i == maxDigits:
			return 0, 0, false
		case scale == 0:
			whole = whole*10 + digit
		case scale > 1:
			scale /= 10
			billionths += digit * scale
		}
	}
	return whole, billionths, len(text) > 0
}

// Such a number is more likely a date without separators than a time in the 1970s or the 2600s.
var compactDate = regexp.MustCompile(`^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?$`)

func (p *Parser) number(text []byte, whole, billionths uint64) (time.Time, error) {
	if length := len(text); p.Unit == 0 && (length == 8 || length == 12 || length == 14) && compactDate.Match(text) {
		if p.Order != YearFirst {
			return time.Time{}, &Ambiguous{Text: string(text), Number: true}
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

func (p *Parser) loosely(text string) (time.Time, error) {
	parts := exponent.FindStringSubmatch(text)
	if parts == nil {
		return p.date(text)
	}
	n, _ := strconv.ParseFloat(strings.Replace(text, ",", ".", 1), 64) // its form is checked, and it cannot overflow
	// Programs write all the digits that a float needs. A spreadsheet writes a capital E, and rounds.
	if parts[2] == "E" && len(parts[1]) <= len("1.70670") && strings.Contains(text, "+") && n >= 1e6 {
		return time.Time{}, fmt.Errorf("time %.40q has been rounded by a spreadsheet: format the column as whole numbers, and save it again", text)
	}
	return p.Parse(strconv.AppendFloat(nil, n, 'f', -1, 64))
}
