package trace

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

// Options says how to read a trace. The zero value finds the format out, and stops at a bad row.
type Options struct {
	// Format is a format's name. Empty or "auto" tells it from the content.
	Format string
	// RowsPerSecond is the pace at which a trace without times is played, from 1970 on. Zero means 1.
	RowsPerSecond float64
	// Notes, if set, is told the progress of a long read, and whatever was assumed or left out.
	Notes io.Writer
}

// Flags binds the options to flags, the same in every command that reads a trace.
func (o *Options) Flags(flags *pflag.FlagSet) {
	flags.StringVar(&o.Format, "format", autoFormat, "the trace's `format`: "+strings.Join(formatNames(), ", "))
	flags.Float64Var(&o.RowsPerSecond, "rows-per-second", 1, "the pace of a trace that has no times")
}

func (o Options) validate() error {
	switch {
	case o.Format != "" && !slices.Contains(formatNames(), o.Format):
		return fmt.Errorf("--format %.40q is not one of %s", o.Format, strings.Join(formatNames(), ", "))
	case !(o.RowsPerSecond == 0 || o.RowsPerSecond >= 1e-3 && o.RowsPerSecond <= 1e9):
		return fmt.Errorf("--rows-per-second %v must be from 0.001 to 1e9", o.RowsPerSecond)
	}
	return nil
}
