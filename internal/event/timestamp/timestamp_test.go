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
			"2024-01-31 6:00:00 PM", "2024-01-31 14:30-03:30", "Wed, 31 Jan 2024 18:00:00 GMT", "January 31, 2024, 6:00 pm", "31/Jan/2024:19:00:00 +0100",
			"2024-01-31 18:00:00 +0000 UTC", "1.706724e+18", "1.706724E9",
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
		"in two ways": {"01/02/2024 10:00", "31/01/2024", "1.2.24", "20240131", "20240131180000"},
		"rounded":     {"1.70672E+09", "1,71E+12"},
		"neither":     {"", "noon", "-5", "1.5.x", "2024-02-30", "2024-02-30 18:00:00", "2024-01-31 18:00:001", "2024-01-31 18:00:00 CST", "2024-01-31 13:00 PM", "99999999999999999999", "1e99"},
	} {
		for _, text := range spellings {
			if got, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%q: got %v, %v; want an error with %q", text, got, err, want)
			}
		}
	}
}

func TestSettingsSettleWhatIsAmbiguous(t *testing.T) {
	want := time.Date(2024, 2, 1, 18, 0, 0, 0, time.UTC)
	for text, p := range map[string]Parser{
		"01/02/2024 18:00": {Order: DayFirst}, "2/1/24 6:00 PM": {Order: MonthFirst}, "24.02.01 18:00": {Order: YearFirst},
		"202402011800": {Order: YearFirst}, "45323.75": {Unit: SpreadsheetDay}, "1706810400000": {Unit: time.Millisecond},
	} {
		if got, err := p.Parse([]byte(text)); err != nil || got != want {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
}

func TestOneClearDateSettlesTheOrder(t *testing.T) {
	var p Parser
	var got []string
	for _, text := range []string{"01/01/2024", "01/02/2024", "13/01/2024", "01/02/2024", "01/13/2024"} {
		parsed, err := p.Parse([]byte(text))
		got = append(got, parsed.Format("Jan2"))
		if err != nil {
			got[len(got)-1] = "error"
		}
	}
	if got := strings.Join(got, " "); got != "Jan1 error Jan13 Feb1 error" {
		t.Error(got)
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"2024-01-31 6:00:01.5 pm +01:30", "1706724000.25", "1.7e9", "31 Jan 2024", "13/1/2024"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		got, err := Parse(text)
		if want, invalid := time.Parse(time.RFC3339, text); invalid == nil && err == nil && !got.Equal(want.Truncate(time.Microsecond)) {
			t.Fatalf("got %v, want %v", got, want)
		}
		if again, err2 := Parse(got.Format(time.RFC3339Nano)); err == nil && got.Year() >= 0 && got.Year() <= 9999 && again != got {
			t.Fatalf("%v comes back as %v, %v", got, again, err2)
		}
	})
}
