package planner

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/admin/webhook"
	"github.com/foreshard/foreshard/internal/event/trace"
	"github.com/foreshard/foreshard/internal/planner/decide"
)

// A Mode says what becomes of a plan.
type Mode string

// The modes of a planner.
const (
	// Advise only publishes plans.
	Advise Mode = "advise"
	// Approve holds each plan until someone approves it.
	Approve Mode = "approve"
	// Auto carries plans out at once.
	Auto Mode = "auto"
)

// Validate fails for a mode that is none of the three.
func (m Mode) Validate() error {
	if !slices.Contains([]Mode{Advise, Approve, Auto}, m) {
		return fmt.Errorf("--mode %q must be advise, approve or auto", m)
	}
	return nil
}

// Mode returns what becomes of this planner's plans.
func (p *Planner) Mode() Mode { return p.cfg.Mode }

// Config holds the stage's settings. Start from [Defaults], or from Flags.
type Config struct {
	decide.Config
	Mode Mode
	// Prime and PrimeTopic name history to learn from where there is no checkpoint.
	Prime, PrimeTopic string
	PrimeReading      trace.Options
	// LoadThreshold names a file written by `foreshard backtest --save-threshold`.
	LoadThreshold   string
	CheckpointEvery time.Duration
	// Webhook is a URL, and a secret.
	Webhook string
}

// Defaults returns the settings of a planner that is given no flags.
func Defaults() Config {
	c := Config{Config: decide.Defaults(), Mode: Approve, CheckpointEvery: time.Minute}
	c.Interval = time.Minute
	return c
}

// Validate reports a setting that cannot work.
func (c Config) Validate() error {
	if err := c.Mode.Validate(); err != nil {
		return err
	}
	switch {
	case c.Prime != "" && c.PrimeTopic != "":
		return errors.New("give --prime or --prime-topic, not both")
	case c.Prime == "-":
		return errors.New("--prime needs a file: it cannot read standard input")
	case c.CheckpointEvery <= 0:
		return fmt.Errorf("--checkpoint-every %s must be positive", c.CheckpointEvery)
	}
	return errors.Join(c.Config.Validate(), webhook.CheckURL(c.Webhook))
}
