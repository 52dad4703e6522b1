package timestamp

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// An Order is the order of day, month and year in a date.
type Order string

// The orders.
const (
	DayFirst   Order = "dmy"
	MonthFirst Order = "mdy"
	YearFirst  Order = "ymd"
)

var (
	numericDate      = regexp.MustCompile(`^(\d{1,4})[-./](\d{1,2})[-./](\d{1,4})(?:(?:T|,? +)(.+))?$`)
	namedDate        = regexp.MustCompile(`^(?:[A-Z]{3,},? )?(?:(\d{1,2})[-/ ]([A-Z]{3})[A-Z]*[-/ ]|([A-Z]{3})[A-Z]* (\d{1,2}),? )(\d{4})(?:(?::|,? +)(.+))?$`)
	timeOfDayPattern = regexp.MustCompile(`^(\d{1,2}):(\d\d)(?::(\d\d)([.,]\d+)?)?\s*([AP]M)?\s*(?:(?:Z|UTC|GMT)?([-+]\d\d):?(\d\d)?(?: UTC)?|Z|UTC|GMT)?$`)
)

var months = []string{"JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"}

func (p *Parser) parseDate(text string) (time.Time, error) {
	// Some systems put a narrow space before AM.
	upper := strings.ReplaceAll(strings.ToUpper(text[:min(len(text), 100)]), "\u202f", " ")
	var year, month, day int
	var timeOfDay string
	if parts := numericDate.FindStringSubmatch(upper); parts != nil {
		var known bool
		year, month, day, known = p.orderDate(parts[1], parts[2], parts[3])
		if !known {
			return time.Time{}, &AmbiguousError{Text: text}
		}
		timeOfDay = parts[4]
	} else if parts := namedDate.FindStringSubmatch(upper); parts != nil {
		year, day, timeOfDay = atoi(parts[5]), atoi(parts[1]+parts[4]), parts[6]
		for i, name := range months {
			if name == parts[2]+parts[3] {
				month = i + 1
			}
		}
	}
	midnight := time.Date(year, time.Month(month), day, 0, 0, 0, 0, time.UTC)
	since, ok := sinceMidnight(timeOfDay)
	if !ok || int(midnight.Month()) != month || midnight.Day() != day {
		return time.Time{}, fmt.Errorf("time %.40q is neither like 2024-01-31T18:00:00Z nor a number since 1970", text)
	}
	return midnight.Add(since), nil
}

// orderDate assigns a date's three numbers to year, month and day. A date that fits only one order sets p.Order.
func (p *Parser) orderDate(first, second, third string) (year, month, day int, known bool) {
	a, b, c, order := atoi(first), atoi(second), atoi(third), p.Order
	switch {
	case len(first) == 4:
		return a, b, c, true
	case order != "" || len(third) != 4:
	case a == b || a > 12 && b > 12 || max(a, b) > 31: // both orders give the same date, or neither is valid
		order = DayFirst
	case a > 12:
		order, p.Order = DayFirst, DayFirst
	case b > 12:
		order, p.Order = MonthFirst, MonthFirst
	}
	switch order {
	case DayFirst:
		return fullYear(c), b, a, true
	case MonthFirst:
		return fullYear(c), a, b, true
	}
	return fullYear(a), b, c, order == YearFirst
}

func fullYear(year int) int {
	switch {
	case year < 69:
		return 2000 + year
	case year < 100:
		return 1900 + year
	}
	return year
}

// sinceMidnight reads a time of day with its zone, as the time since midnight in UTC.
func sinceMidnight(text string) (time.Duration, bool) {
	parts := timeOfDayPattern.FindStringSubmatch(text)
	if parts == nil {
		return 0, text == ""
	}
	hour, minute, second, zoneHour, zoneMinute := atoi(parts[1]), atoi(parts[2]), atoi(parts[3]), atoi(parts[6]), atoi(parts[7])
	if hour > 23 || minute > 59 || second > 59 || parts[5] != "" && hour > 12 || max(zoneHour, -zoneHour) > 23 || zoneMinute > 59 {
		return 0, false
	}
	switch parts[5] {
	case "AM":
		hour %= 12
	case "PM":
		hour = hour%12 + 12
	}
	if strings.HasPrefix(parts[6], "-") {
		zoneMinute = -zoneMinute
	}
	_, nanoseconds, _ := splitNumber([]byte("0" + parts[4]))
	return time.Duration((hour-zoneHour)*3600+(minute-zoneMinute)*60+second)*time.Second + time.Duration(nanoseconds), true
}

// atoi converts digits that a pattern has matched. The empty string is zero.
func atoi(digits string) int {
	n, _ := strconv.Atoi(digits)
	return n
}
