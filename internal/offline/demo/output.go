package demo

import (
	"fmt"
	"strings"
	"time"
)

const (
	timeOfDayLayout = "15:04"
	hotKeysShown    = 3
	// hotShare is the least part of the load that makes a key hot.
	hotShare = 0.01
)

func (s *demoRun) printSetup(keysByHour [][]int) {
	commands, used := 0, map[int]bool{}
	for _, keys := range keysByHour {
		commands += len(keys)
		for _, key := range keys {
			used[key] = true
		}
	}
	history := "The planner starts with no history, and goes by recent load."
	if s.historyDays > 0 {
		history = fmt.Sprintf("The planner is primed with the %s before this one, not with today.", plural(s.historyDays, "day"))
	}
	s.printer.blankLine()
	s.printer.note("Nodes", "%s", s.pipeline.nodes.description)
	s.printer.note("Traffic", "%s A Redis client sends %s on %s to the proxy at %s.",
		s.workload.description, plural(commands, "command"), plural(len(used), "key"), s.pipeline.Proxy.Addr())
	s.printer.note("Capacity", "Set to %s an hour for each node, so that the busiest hour would fill %s of a perfectly even fleet.",
		plural(s.result.Capacity, "command"), percent(peakUtilization))
	s.printer.note("History", "%s", history)
	s.printer.note("Console", "http://%s/", s.pipeline.service.Addr())
	s.printer.note("Look in", "foreshard status --server http://%s", s.pipeline.service.Addr())
	s.printer.blankLine()
	s.printer.line("%-63s%s", "Measured load, as a part of each node's capacity", "busiest node")
	s.printColumnHeads()
}

func (s *demoRun) printColumnHeads() {
	row := "hour   "
	for _, name := range nodeNames {
		row += fmt.Sprintf("%-14s", "node "+name)
	}
	s.printer.line("%sif nothing moved", row)
}

func (s *demoRun) printLoad(h hourLoad) {
	row := fmt.Sprintf("%02d:00  ", h.hour)
	for _, name := range nodeNames {
		load, mark := s.meter.load(h.actual[name]), " "
		if load > 1 {
			mark = "!"
		}
		row += fmt.Sprintf("%s%4s%s ", bar(load), percent(load), mark)
	}
	switch node, load := s.meter.busiest(h.unmoved); {
	case load > 1:
		row += fmt.Sprintf("%s %4s OVERLOAD", node, percent(load))
	case load > 0:
		row += fmt.Sprintf("%s %4s", node, percent(load))
	}
	s.printer.line("%s", row)
}

// printHotKeys returns false if the analyzer has no fresh count of the keys.
func (s *demoRun) printHotKeys() bool {
	outlook := s.pipeline.View.Outlook()
	if len(outlook.HotKeys) == 0 {
		return false
	}
	label := "hot keys:"
	for _, key := range outlook.HotKeys[:min(len(outlook.HotKeys), hotKeysShown)] {
		if share := (key.Reads + key.Writes) / outlook.Rate; share >= hotShare {
			s.printer.line("%*s%-10s%-26s %4.1f%% of recent load, node %s", tableNoteIndent, "", label, shortKey(key.Key), 100*share, key.Node)
			label = ""
		}
	}
	if label != "" {
		s.printer.tableNote("%s none has even %s of recent load", label, percent(hotShare))
	}
	return true
}

func (s *demoRun) printOutcome() {
	r := &s.result
	r.Peak, r.PeakWithoutMoves = s.meter.peaks()
	s.printer.blankLine()
	s.printer.note("Result", "%s", verdict(r, s.workload.start, s.plans.overloadForecast))
	describe := func(label string, p Peak) {
		s.printer.line("%*s%-18s peak %4s (node %s, %02d:00), %s overloaded", noteIndent, "", label,
			percent(p.Load), p.Node, p.Hour, plural(p.HoursOver, "hour"))
	}
	describe("if nothing moved:", r.PeakWithoutMoves)
	describe("with "+plural(r.Moves, "move")+":", r.Peak)
	if r.Moves == 0 || r.Peak.HoursOver > 0 {
		s.printer.note("Planner", "Its last word: %s.", strings.TrimSuffix(s.pipeline.Planner.Outlook().Reason, "."))
	}
}

// verdict sums up the day that began at start. forecast is when the planner first acted on an overload, if it did.
func verdict(r *Result, start, forecast time.Time) string {
	actual, unmoved := r.Peak, r.PeakWithoutMoves
	ahead := start.Add(time.Duration(unmoved.Hour) * time.Hour).Sub(forecast)
	switch {
	case actual.HoursOver == 0 && unmoved.HoursOver == 0:
		return "There was no overload to prevent: every node would have coped as it was."
	case actual.HoursOver == 0 && !forecast.IsZero() && ahead > 0:
		return fmt.Sprintf("The overload was prevented, by a plan made %s before its peak.", plural(int(ahead.Hours()), "hour"))
	case actual.HoursOver == 0:
		return "The moves prevented an overload, though the planner had not forecast it."
	case actual.Load < unmoved.Load:
		return "The moves lowered the peak, but did not keep every node within capacity."
	case actual.Load > unmoved.Load:
		return "A node was overloaded, and the moves made the peak higher."
	}
	return "A node was overloaded, and no move lowered the peak."
}

func (s *demoRun) printEnd() {
	took := time.Since(s.began)
	late := ""
	if took > s.cfg.Length {
		late = fmt.Sprintf(" This machine could not fit the day into %s, so the demo's clock waited for it.", seconds(s.cfg.Length))
	} else if s.plans.clockHeld {
		late = " At this pace some moves were too slow for the demo's clock, which waited for them."
	}
	s.printer.blankLine()
	s.printer.note("Done", "Took %.1fs; everything it started is gone.%s", took.Seconds(), late)
	s.printer.note("Next", "`foreshard backtest TRACE` scores the planner on your own traffic, and `foreshard run` puts it in front of your own nodes.")
}
