// Package allinone puts every stage and a proxy in one process.
package allinone

import (
	"errors"
	"net/http"

	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/analyzer"
	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/api/fleetview"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest"
	"github.com/foreshard/foreshard/internal/migrator"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/proxy"
	"github.com/foreshard/foreshard/internal/stage"
)

// Config holds the settings of every stage. The analyzer takes the planner's interval.
type Config struct {
	Ingest   ingest.Config
	Analyzer analyzer.Config
	Planner  planner.Config
	Migrator migrator.Config
	Proxy    proxy.Config
}

// Flags binds the settings to flags.
func (c *Config) Flags(flags *pflag.FlagSet) {
	c.Planner.Flags(flags)
	c.Analyzer.Flags(flags)
	c.Ingest.Flags(flags)
	c.Migrator.Flags(flags)
	c.Proxy.Flags(flags, "proxy")
}

// Validate reports the settings that cannot work.
func (c Config) Validate() error {
	if err := c.Planner.Validate(); err != nil {
		return err
	}
	return errors.Join(c.analyzer().Validate(), c.Ingest.Validate(), c.Migrator.Validate(), c.Proxy.Validate())
}

func (c Config) analyzer() analyzer.Config {
	c.Analyzer.Interval = c.Planner.Interval
	return c.Analyzer
}

// Stages are ready to run.
type Stages struct {
	Planner *planner.Planner
	View    *fleetview.View
	// Proxy is nil for a fleet that none can serve.
	Proxy *proxy.Stage
	// Tasks run them all.
	Tasks []stage.Task
}

// New makes the stages, and adds their routes to mux. In advise mode there is no migrator, and
// the nodes are tapped.
func New(env stage.Env, cfg Config, mux *http.ServeMux) (*Stages, error) {
	state, advising := env.Control.State(), cfg.Planner.Mode == planner.Advise
	if advising && cfg.Ingest.Tap.Mode == ingest.TapAuto {
		cfg.Ingest.Tap.Mode = ingest.TapOn
	}
	env.HasProxy = state.Kind() == control.Ring
	ingestStage, ingestErr := ingest.New(env, cfg.Ingest)
	analyzerStage, analyzerErr := analyzer.New(env, cfg.analyzer())
	plannerStage, plannerErr := planner.New(env, cfg.Planner)
	if err := errors.Join(ingestErr, analyzerErr, plannerErr); err != nil {
		return nil, err
	}
	view := fleetview.New(env, plannerStage)
	s := &Stages{Planner: plannerStage, View: view, Tasks: []stage.Task{
		ingestStage.Run, // it supervises itself, since its routes use its client
		env.Supervise("analyzer", analyzerStage.Run), env.Supervise("planner", plannerStage.Run), view.Run,
	}}
	if !advising {
		migratorStage, err := migrator.New(env, cfg.Migrator)
		if err != nil {
			return nil, err
		}
		s.Tasks = append(s.Tasks, env.Supervise("migrator", migratorStage.Run))
	} else if unfinished := len(state.Active()); unfinished > 0 {
		env.Log.Warn("moves are unfinished, and advise mode leaves them so: run with --mode approve until they are done", "moves", unfinished)
	}
	if env.HasProxy {
		var err error
		s.Proxy, err = proxy.New(env, cfg.Proxy)
		if err != nil {
			return nil, err
		}
		s.Tasks = append(s.Tasks, s.Proxy.Run)
	}
	ingestStage.Routes(mux)
	api.Routes(mux, env, plannerStage, view)
	return s, nil
}
