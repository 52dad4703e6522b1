// Package timestamp reads the times that events and traces are written with.
package timestamp

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// A year comes first in every layout, so none can be read in two ways. Go takes a fraction after any seconds.
var layouts = []string{
	"2006-1-2T15:04:05", "2006-1-2T15:04:05Z07:00", "2006-1-2T15:04:05Z0700", "2006-1-2T15:04:05Z07",
	"2006-1-2T15:04", "2006-1-2T15:04Z07:00", "2006-1-2",
}

var (
	yearLast = regexp.MustCompile(`^\d{1,2}[-./]\d{1,2}[-./]\d{2,4}\b`)
	// Such a number is more likely a date without separators than a time in the 1970s or the 2600s.
	compactDate = regexp.MustCompile(`^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?$`)
)

// Parse reads RFC 3339, also with a space for the T and without a zone (UTC is meant), or a number of
// seconds, milliseconds, microseconds or nanoseconds since 1970. The number's size tells its unit, which is
// right for every time from 1973 to 5138. The result is in UTC, cut to the microsecond.
func Parse(text string) (time.Time, error) {
	t, err := time.Parse(time.RFC3339, text)
	if err != nil {
		if t, err = parseLoosely(text); err != nil {
			return time.Time{}, err
		}
	}
	return time.UnixMicro(t.UnixMicro()).UTC(), nil
}

func parseLoosely(text string) (time.Time, error) {
	if t, ok := parseNumber(text); ok {
		if length := len(text); (length == 8 || length == 12 || length == 14) && compactDate.MatchString(text) {
			return time.Time{}, fmt.Errorf("time %q may be a date or a number since 1970: write it as 2024-01-31T18:00:00Z", text)
		}
		return t, nil
	}
	date, clock, hasClock := strings.Cut(strings.TrimSuffix(strings.ToUpper(text), " UTC"), " ")
	plain := strings.ReplaceAll(date, "/", "-")
	if hasClock {
		plain += "T" + strings.ReplaceAll(clock, " ", "")
	}
	for _, layout := range layouts {
		if t, err := time.Parse(layout, plain); err == nil {
			return t, nil
		}
	}
	if yearLast.MatchString(text) {
		return time.Time{}, fmt.Errorf("time %.40q has the year last, so the day or the month may be first: write it as 2024-01-31T18:00:00Z", text)
	}
	return time.Time{}, fmt.Errorf("time %.40q is neither like 2024-01-31T18:00:00Z nor a number since 1970", text)
}

func parseNumber(text string) (time.Time, bool) {
	digits, decimals, _ := strings.Cut(text, ".")
	whole, err := strconv.ParseUint(digits, 10, 63)
	if err != nil || strings.Trim(decimals, "0123456789") != "" {
		return time.Time{}, false
	}
	perSecond := uint64(1)
	for whole/perSecond >= 1e11 {
		perSecond *= 1000
	}
	var billionths uint64
	if decimals != "" {
		billionths, _ = strconv.ParseUint((decimals + "00000000")[:9], 10, 63) // only digits, as checked above
	}
	return time.Unix(int64(whole/perSecond), int64((whole%perSecond*1e9+billionths)/perSecond)), true
}
