package timestamp

import (
	"strings"
	"testing"
	"time"
)

func TestSpellingsOfOneTime(t *testing.T) {
	evening := time.Date(2024, 1, 31, 18, 0, 0, 0, time.UTC)
	for want, spellings := range map[time.Time][]string{
		evening: {
			"2024-01-31T18:00:00Z", "2024-01-31t18:00:00z", "2024-01-31T19:00:00+01:00", "2024-01-31 18:00:00", "2024-01-31T18:00",
			"2024-01-31 13:00:00-05", "2024-01-31 19:00:00 +0100", "2024-01-31 18:00:00 UTC", "2024/1/31 18:00",
			"1706724000", "1706724000.0", "1706724000000", "1706724000000000", "1706724000000000000",
		},
		evening.Add(123456 * time.Microsecond): {
			"2024-01-31T18:00:00.123456789Z", "2024-01-31 18:00:00,123456", "1706724000.1234567", "1706724000123.456", "1706724000123456789",
		},
		evening.Add(-18 * time.Hour): {"2024-01-31"},
		time.Unix(60, 0).UTC():       {"60"},
	} {
		for _, text := range spellings {
			if got, err := Parse(text); err != nil || got != want {
				t.Errorf("%q: got %v, %v; want %v", text, got, err, want)
			}
		}
	}
}

func TestNothingIsGuessed(t *testing.T) {
	for want, spellings := range map[string][]string{
		"day or the month may be first": {"01/02/2024 10:00", "1.2.24"},
		"a date or a number":            {"20240131", "20240131180000"},
		"neither":                       {"", "noon", "-5", "1.5.x", "1e9", "2024-02-30", "2024-01-31 18:00:00 CST", "99999999999999999999"},
	} {
		for _, text := range spellings {
			if got, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%q: got %v, %v; want an error with %q", text, got, err, want)
			}
		}
	}
}
