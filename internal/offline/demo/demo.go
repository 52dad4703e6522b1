// Package demo plays one day of traffic through the real stages, in compressed time, and prints what happens.
package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/foreshard/foreshard/internal/event/trace"
)

const (
	// DefaultLength is how long the demo may take unless told otherwise.
	DefaultLength = time.Minute
	// The day takes this part of the length. The rest is for the last moves, the check and the clean-up.
	playingShare = 0.8
	// The day has commandsPerSecond for each second of the length, within bounds: with fewer, random noise would hide
	// the differences between nodes.
	commandsPerSecond, leastCommands, mostCommands = 8_000, 60_000, 480_000
)

// Config says what to play, and for how long.
type Config struct {
	// Trace is a file, or "-" for Stdin. Without one the workload is generated.
	Trace   string
	Stdin   io.Reader
	Reading trace.Options
	// Length is the time that the whole demo should fit in. A slow machine takes longer, and says so.
	Length time.Duration
	// Servers are the programs to look for on PATH, best first. If none works, the nodes are in memory.
	Servers []string

	// For tests: commands replaces the day's volume, and beforeCheck runs between the day and the final check.
	commands    float64
	beforeCheck func(*demoRun)
}

// Run plays the demo and describes it on output. Once the final check has been made there is a result, and the
// error is then that of [Result.Err].
func Run(ctx context.Context, cfg Config, output io.Writer) (*Result, error) {
	if cfg.Length < time.Second || cfg.Length > day {
		return nil, fmt.Errorf("--for %s must be from 1s to 24h", cfg.Length)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	s := &demoRun{cfg: cfg, began: time.Now(), printer: printer{out: output, failed: cancel}}
	if err := s.run(ctx); err != nil {
		return nil, cmp.Or(stopCause(ctx), err)
	}
	s.result.Seconds = time.Since(s.began).Round(time.Millisecond).Seconds()
	s.printEnd()
	return &s.result, s.result.Err()
}

// stopCause returns why ctx has ended, if it has. What fails after that is only a consequence.
func stopCause(ctx context.Context) error {
	if cause := context.Cause(ctx); errors.Is(cause, errOutputClosed) {
		return cause
	}
	return ctx.Err()
}

// A demoRun is one run of the demo.
type demoRun struct {
	cfg     Config
	began   time.Time
	printer printer

	workload    *workload
	historyDays int
	pipeline    *pipeline
	client      checkedClient
	meter       *loadMeter
	plans       planTracker
	result      Result
}

func (s *demoRun) run(ctx context.Context) (err error) {
	random := rand.New(rand.NewPCG(1, 2))
	if s.cfg.Trace == "" {
		s.workload = generate(random)
	} else {
		s.workload, err = fromTrace(ctx, s.cfg.Reading, s.cfg.Trace, s.cfg.Stdin)
		if err != nil {
			return err
		}
	}
	playing := time.Duration(playingShare * float64(s.cfg.Length))
	s.printer.line("Foreshard demo: a day of traffic through the real pipeline, in %s or so", seconds(playing.Round(time.Second)))
	s.workload.scaleTo(cmp.Or(s.cfg.commands, min(max(commandsPerSecond*s.cfg.Length.Seconds(), leastCommands), mostCommands)))
	s.result.Capacity = s.workload.capacity()

	dir, err := os.MkdirTemp("", "foreshard-demo-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	prime, err := s.writeHistory(dir)
	if err != nil {
		return err
	}
	nodes := startNodes(ctx, s.cfg.Servers, dir)
	defer nodes.stop()
	s.result.Nodes = nodes.kind

	s.pipeline = &pipeline{nodes: nodes}
	s.pipeline.setNow(s.workload.start)
	defer s.pipeline.stop()
	if err := s.pipeline.start(ctx, stageSettings(prime, playing/hoursPerDay), s.result.Capacity); err != nil {
		return err
	}
	// Nothing needs the directory from here on, and so not even a killed demo leaves it behind.
	_ = os.RemoveAll(dir)

	keysByHour, checker := s.workload.schedule(random), newWriteChecker(s.workload.keys, random)
	if err := preload(ctx, s.pipeline, checker, keysByHour); err != nil {
		return err
	}
	s.client = dial(s.pipeline.Proxy.Addr(), checker)
	defer s.client.Close()
	s.meter = newLoadMeter(s.workload.slots(), s.pipeline.state().Placement, s.result.Capacity)
	s.printSetup(keysByHour)
	if err := s.play(ctx, keysByHour, s.began.Add(playing)); err != nil {
		return err
	}
	s.printOutcome()
	if s.cfg.beforeCheck != nil {
		s.cfg.beforeCheck(s)
	}
	return s.check(ctx)
}

// writeHistory returns the file to prime the planner with, or "" if there is no history.
func (s *demoRun) writeHistory(dir string) (string, error) {
	past, days := s.workload.pastEvents()
	s.historyDays = days
	if len(past) == 0 {
		return "", nil
	}
	path := filepath.Join(dir, "history.jsonl")
	return path, writeTrace(path, past)
}
