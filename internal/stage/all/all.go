// Package all puts every stage and a proxy in one process.
package all

import (
	"errors"
	"net/http"

	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/service"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/internal/stage/analyzer"
	"github.com/foreshard/foreshard/internal/stage/ingest"
	"github.com/foreshard/foreshard/internal/stage/migrator"
	"github.com/foreshard/foreshard/internal/stage/planner"
	"github.com/foreshard/foreshard/internal/stage/proxy"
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
	Proxy   *proxy.Stage
	// Tasks run them all.
	Tasks []service.Task
}

// New makes the stages, and adds their routes to mux.
func New(env stage.Env, cfg Config, mux *http.ServeMux) (*Stages, error) {
	ingestStage, ingestErr := ingest.New(env, cfg.Ingest)
	analyzerStage, analyzerErr := analyzer.New(env, cfg.analyzer())
	plannerStage, plannerErr := planner.New(env, cfg.Planner)
	migratorStage, migratorErr := migrator.New(env, cfg.Migrator)
	if err := errors.Join(ingestErr, analyzerErr, plannerErr, migratorErr); err != nil {
		return nil, err
	}
	proxyStage, err := proxy.New(env, cfg.Proxy)
	if err != nil {
		return nil, err
	}
	ingestStage.Routes(mux)
	api.Routes(mux, env, plannerStage)
	return &Stages{
		Planner: plannerStage, Proxy: proxyStage,
		Tasks: []service.Task{ingestStage.Run, analyzerStage.Run, plannerStage.Run, migratorStage.Run, proxyStage.Run},
	}, nil
}
