package demo

import (
	"context"
	"time"

	"github.com/foreshard/foreshard/internal/control"
)

const (
	// The clock moves by ticks, each with its share of the hour's commands.
	ticksPerHour = 30
	tick         = time.Hour / ticksPerHour
	// hoursBeforeFirstPlan pass before the first plan is approved, so that there is load to look at first.
	hoursBeforeFirstPlan = 3
	// hoursAfterLastPlan have no new plans, so that every move ends under traffic.
	hoursAfterLastPlan = 2
	// hotKeysApart is the fewest hours between two lists of hot keys.
	hotKeysApart = 6
)

// play sends the day's commands, paced to end at the given time.
func (s *demoRun) play(ctx context.Context, keysByHour [][]int, end time.Time) error {
	// Hot keys are shown once there are any after the first hours, and again at the day's peak.
	hotKeysDue, busiest := hoursBeforeFirstPlan-1, s.workload.busiestHour()
	for hour, keys := range keysByHour {
		if err := s.playHour(ctx, hour, keys, end); err != nil {
			return err
		}
		if err := s.letStagesCatchUp(ctx, len(keys)); err != nil {
			return err
		}
		load := s.meter.endHour()
		s.printLoad(load)
		if hour >= hotKeysDue && s.printHotKeys() {
			hotKeysDue = busiest
			if busiest < hour+hotKeysApart {
				hotKeysDue = hoursPerDay
			}
		}
		if _, highest := s.meter.busiest(load.actual); hour < hoursPerDay-hoursAfterLastPlan {
			if err := s.approve(ctx, hour+1 < hoursBeforeFirstPlan && highest <= 1); err != nil {
				return err
			}
		}
	}
	return s.pipeline.await(ctx, "the last moves to end", func() bool {
		state := s.followMoves()
		return len(state.Active()) == 0 || state.Paused
	})
}

func (s *demoRun) playHour(ctx context.Context, hour int, keys []int, end time.Time) error {
	served := func(c clientCommand) { s.meter.count(c.key, s.pipeline.state().Placement) }
	var commands []clientCommand
	for step := range ticksPerHour {
		ticks := hour*ticksPerHour + step
		began := time.Now()
		takes := end.Sub(began) / time.Duration(hoursPerDay*ticksPerHour-ticks)
		s.pipeline.setNow(s.workload.start.Add(time.Duration(ticks) * tick))

		commands = commands[:0]
		for _, key := range keys[step*len(keys)/ticksPerHour : (step+1)*len(keys)/ticksPerHour] {
			commands = append(commands, s.client.checker.choose(key))
		}
		if err := s.client.send(ctx, commands, served); err != nil {
			return err
		}
		s.result.Commands += len(commands)
		s.followMoves()
		if err := s.pipeline.sleep(ctx, takes-time.Since(began)); err != nil {
			return err
		}
	}
	return nil
}

// letStagesCatchUp holds the clock at the end of an hour. A stall of one second is hours on this clock, so without
// it a busy machine would drop events as late, and plan and move as no real fleet does.
func (s *demoRun) letStagesCatchUp(ctx context.Context, sentThisHour int) error {
	const longestMove = 2 * time.Hour
	p := s.pipeline
	if err := p.await(ctx, "the analyzer", func() bool { return p.analyzed() >= s.result.Commands }); err != nil {
		return err
	}
	// Windows begin with the first that has events.
	started, lastWindow := s.result.Commands > sentThisHour, p.now().Truncate(time.Hour)
	if err := p.await(ctx, "the planner", func() bool { return !started || !p.Planner.Outlook().LastWindow.Before(lastWindow) }); err != nil {
		return err
	}
	overdue := func(m *control.Move) bool {
		return m.Transferring() && p.now().Sub(s.plans.moves[m.ID].began) >= longestMove
	}
	return p.await(ctx, "a move", func() bool {
		state := s.followMoves()
		waiting := len(state.MovesWhere(overdue)) > 0 && !state.Paused
		s.plans.clockHeld = s.plans.clockHeld || waiting
		return !waiting
	})
}
