package schedule

import (
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestNextWindow(t *testing.T) {
	const layout = "Mon 2006-01-02 15:04 MST"
	berlin := must.Get(time.LoadLocation("Europe/Berlin"))
	for _, test := range [][4]string{
		{"Mon-Fri 01:00-05:00", "Mon 2026-03-02 00:59 CET", "Mon 2026-03-02 01:00 CET", "Mon 2026-03-02 05:00 CET"},
		{"Mon-Fri 01:00-05:00", "Mon 2026-03-02 04:59 CET", "Mon 2026-03-02 01:00 CET", "Mon 2026-03-02 05:00 CET"},
		{"Mon-Fri 01:00-05:00", "Fri 2026-03-06 05:00 CET", "Mon 2026-03-09 01:00 CET", "Mon 2026-03-09 05:00 CET"},
		{"22:00-6:00", "Tue 2026-03-03 03:00 CET", "Mon 2026-03-02 22:00 CET", "Tue 2026-03-03 06:00 CET"},
		{"friday 23:00 - 01:00", "Sat 2026-03-07 00:30 CET", "Fri 2026-03-06 23:00 CET", "Sat 2026-03-07 01:00 CET"},
		{"Sat-Mon 02:00-03:00", "Mon 2026-03-02 03:00 CET", "Sat 2026-03-07 02:00 CET", "Sat 2026-03-07 03:00 CET"},
		{"Mon 00:00-05:00, Sat,Sun 00:00-24:00", "Fri 2026-03-06 12:00 CET", "Sat 2026-03-07 00:00 CET", "Mon 2026-03-09 05:00 CET"},
		// The clocks go forward at 02:00 on 29 March.
		{"Sun 01:00-05:00", "Sat 2026-03-28 12:00 CET", "Sun 2026-03-29 01:00 CET", "Sun 2026-03-29 05:00 CEST"},
		{"Sun 02:00-03:00", "Sat 2026-03-28 12:00 CET", "Sun 2026-04-05 02:00 CEST", "Sun 2026-04-05 03:00 CEST"},
	} {
		var w Weekly
		if err := w.UnmarshalText([]byte(test[0])); err != nil {
			t.Fatal(err)
		}
		from, until := w.Next(must.Get(time.ParseInLocation(layout, test[1], berlin)))
		if from.Format(layout) != test[2] || until.Format(layout) != test[3] {
			t.Errorf("%q at %s: from %s until %s", test[0], test[1], from.Format(layout), until.Format(layout))
		}
	}
}

func TestABadWindowSaysWhatIsWrong(t *testing.T) {
	for text, want := range map[string]string{
		"nights":                 "not a window such as",
		"Mon-Fri":                "not a window such as",
		"Mo-Fr 01:00-05:00":      `"Mo-Fr" is not a day`,
		"Mon 01:00-25:00":        "25:00 is not a time of day",
		"01:00-02:00, 3:00-3:00": "ends when it begins",
	} {
		testenv.WantError(t, new(Weekly).UnmarshalText([]byte(text)), want)
	}
}
