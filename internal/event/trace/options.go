package trace

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/event/timestamp"
)

// Options says how to read a trace. The zero value finds out what it can, and stops at a bad row.
type Options struct {
	// Format is a format's name. Empty or "auto" tells it from the content.
	Format string
	// Columns has entries FIELD=NAME, for columns that have other names than their fields. Without a NAME
	// the field is not read. If every NAME is a number from 1 up, the table has no header.
	Columns []string
	// DateOrder, TimeUnit and Decimal resolve ambiguous dates and numbers.
	DateOrder, TimeUnit, Decimal string
	// RowsPerSecond is the pace at which a trace without times is played, from 1970 on. Zero means 1.
	RowsPerSecond float64
	SkipBadRows   bool
	// Notes, if set, receives the progress of a long read, and whatever was assumed or left out.
	Notes io.Writer
}

var timeUnits = map[string]time.Duration{
	"s": time.Second, "ms": time.Millisecond, "us": time.Microsecond, "ns": time.Nanosecond, "spreadsheet": timestamp.SpreadsheetDay,
}

// Flags binds the options to flags, the same in every command that reads a trace.
func (o *Options) Flags(flags *pflag.FlagSet) {
	flags.StringVar(&o.Format, "format", autoFormat, "the trace's `format`: "+strings.Join(formatNames(), ", "))
	flags.StringSliceVar(&o.Columns, "column", nil, "the column that holds a field, as `FIELD=NAME`, such as key=station; without a header, NAME is a number")
	flags.StringVar(&o.DateOrder, "date-order", "", "the `order` in dates such as 01/02/2024: dmy, mdy or ymd")
	flags.StringVar(&o.TimeUnit, "time-unit", "", "the `unit` of times that are numbers: s, ms, us, ns or spreadsheet (default by their size)")
	flags.StringVar(&o.Decimal, "decimal", "", "the decimal `mark` in numbers such as 1,234: point or comma")
	flags.Float64Var(&o.RowsPerSecond, "rows-per-second", 1, "the pace of a trace that has no times")
	flags.BoolVar(&o.SkipBadRows, "skip-bad-rows", false, "leave out and count the rows that cannot be read, instead of stopping")
}

func (o Options) validate() error {
	for _, choice := range []struct {
		flag, value string
		among       []string
	}{
		{"format", o.Format, formatNames()},
		{"date-order", o.DateOrder, []string{string(timestamp.DayFirst), string(timestamp.MonthFirst), string(timestamp.YearFirst)}},
		{"time-unit", o.TimeUnit, []string{"s", "ms", "us", "ns", "spreadsheet"}},
		{"decimal", o.Decimal, []string{"point", "comma"}},
	} {
		if choice.value != "" && !slices.Contains(choice.among, choice.value) {
			return fmt.Errorf("--%s %.40q is not one of %s", choice.flag, choice.value, strings.Join(choice.among, ", "))
		}
	}
	if !(o.RowsPerSecond == 0 || o.RowsPerSecond >= 1e-3 && o.RowsPerSecond <= 1e9) {
		return fmt.Errorf("--rows-per-second %v must be from 0.001 to 1e9", o.RowsPerSecond)
	}
	_, err := parseMapping(o.Columns)
	return err
}
