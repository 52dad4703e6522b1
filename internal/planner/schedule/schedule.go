// Package schedule reads weekly time windows such as "Mon-Fri 01:00-05:00".
package schedule

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Weekly is the times of the week that are in any of some windows. The zero Weekly is always open.
type Weekly struct {
	text    string
	windows []window
}

// A window begins on each of its days, and may end on the next. Its times are minutes after midnight.
type window struct {
	days        [7]bool
	from, until int
}

var windowPattern = regexp.MustCompile(`^(?:(.+?)\s+)?(\d{1,2}):(\d\d)\s*-\s*(\d{1,2}):(\d\d)$`)

// endOfWindow finds the comma or semicolon after a time, since commas also stand between days.
var endOfWindow = regexp.MustCompile(`(:\d\d)\s*[,;]`)

// UnmarshalText reads windows with commas or semicolons between them. A window is optional days, as a list
// of names or ranges of names, and then two times.
func (w *Weekly) UnmarshalText(text []byte) error {
	parsed := Weekly{text: strings.TrimSpace(string(text))}
	for part := range strings.Lines(endOfWindow.ReplaceAllString(parsed.text, "$1\n")) {
		one, err := parseWindow(strings.TrimSpace(part))
		if err != nil {
			return err
		}
		parsed.windows = append(parsed.windows, one)
	}
	*w = parsed
	return nil
}

// MarshalText returns the text that the windows were read from.
func (w Weekly) MarshalText() ([]byte, error) { return []byte(w.text), nil }

func parseWindow(text string) (w window, err error) {
	match := windowPattern.FindStringSubmatch(text)
	if match == nil {
		return w, fmt.Errorf(`%q is not a window such as "Mon-Fri 01:00-05:00" or "22:00-06:00"`, text)
	}
	for i, minutes := range []*int{&w.from, &w.until} {
		hour, _ := strconv.Atoi(match[2+2*i]) // the pattern allows only digits
		minute, _ := strconv.Atoi(match[3+2*i])
		*minutes = 60*hour + minute
		if minute > 59 || *minutes > 24*60 {
			return w, fmt.Errorf("%q: %s:%s is not a time of day", text, match[2+2*i], match[3+2*i])
		}
	}
	switch {
	case w.from == w.until:
		return w, fmt.Errorf("%q ends when it begins: a whole day is 00:00-24:00", text)
	case w.until < w.from:
		w.until += 24 * 60
	}
	if match[1] == "" {
		match[1] = "Sun-Sat"
	}
	for days := range strings.SplitSeq(match[1], ",") {
		firstName, lastName, isRange := strings.Cut(days, "-")
		if !isRange {
			lastName = firstName
		}
		first, last := dayNamed(firstName), dayNamed(lastName)
		if first < 0 || last < 0 {
			return w, fmt.Errorf("%q: %q is not a day such as Mon, or days such as Mon-Fri", text, days)
		}
		for i := range (last-first+7)%7 + 1 {
			w.days[(first+i)%7] = true
		}
	}
	return w, nil
}

func dayNamed(name string) int {
	name = strings.ToLower(strings.TrimSpace(name))
	for day := range 7 {
		if len(name) >= 3 && strings.HasPrefix(strings.ToLower(time.Weekday(day).String()), name) {
			return day
		}
	}
	return -1
}

// Always reports whether there are no windows to keep to.
func (w Weekly) Always() bool { return len(w.windows) == 0 }

// Next returns the window that holds t, or else the first after it, by the clock of t's location. Windows that
// touch count as one. There must be windows.
func (w Weekly) Next(t time.Time) (from, until time.Time) {
	var spans [][2]time.Time
	year, month, today := t.Date()
	for day := today - 1; day <= today+15; day++ {
		for _, one := range w.windows {
			if one.days[time.Date(year, month, day, 12, 0, 0, 0, t.Location()).Weekday()] {
				at := func(minutes int) time.Time { return time.Date(year, month, day, 0, minutes, 0, 0, t.Location()) }
				spans = append(spans, [2]time.Time{at(one.from), at(one.until)})
			}
		}
	}
	slices.SortFunc(spans, func(a, b [2]time.Time) int { return a[0].Compare(b[0]) })
	for _, span := range spans {
		switch {
		case !span[1].After(span[0]): // the clocks skip it
		case !until.Before(span[0]):
			if span[1].After(until) {
				until = span[1]
			}
		case until.After(t):
			return from, until
		default:
			from, until = span[0], span[1]
		}
	}
	return from, until
}
