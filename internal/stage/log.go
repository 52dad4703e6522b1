package stage

import (
	"fmt"
	"io"
	"log/slog"

	"github.com/spf13/pflag"
)

// LogConfig says what is logged, and how. The zero value logs text from level info up.
type LogConfig struct {
	Level  slog.Level
	Format string
}

// Flags binds the settings to flags.
func (c *LogConfig) Flags(flags *pflag.FlagSet) {
	flags.TextVar(&c.Level, "log-level", slog.LevelInfo, "the least `level` to log: debug, info, warn or error")
	flags.StringVar(&c.Format, "log-format", "text", "`format` of the log: text or json")
}

// Logger returns a logger that writes to w.
func (c LogConfig) Logger(w io.Writer) (*slog.Logger, error) {
	options := &slog.HandlerOptions{Level: c.Level}
	switch c.Format {
	case "", "text":
		return slog.New(slog.NewTextHandler(w, options)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(w, options)), nil
	}
	return nil, fmt.Errorf("--log-format %q: use text or json", c.Format)
}
