package demo

import (
	"fmt"
	"strings"
	"time"
)

const (
	clockFace    = "15:04"
	hotKeysShown = 3
	// hotShare is the least part of the load that makes a key hot.
	hotShare = 0.01
)

func (s *show) tellSetting(dealt [][]int) {
	commands, used := 0, map[int]bool{}
	for _, keys := range dealt {
		commands += len(keys)
		for _, key := range keys {
			used[key] = true
		}
	}
	history := "The planner starts with no history, and goes by recent load."
	if s.historyDays > 0 {
		history = fmt.Sprintf("The planner is primed with the %s before this one, not with today.", counted(s.historyDays, "day"))
	}
	s.page.gap()
	s.page.note("Nodes", "%s", s.pipeline.nodes.about)
	s.page.note("Traffic", "%s A Redis client sends %s on %s to the proxy at %s.",
		s.workload.about, counted(commands, "command"), counted(len(used), "key"), s.pipeline.Proxy.Addr())
	s.page.note("Capacity", "Set to %s an hour for each node, so that the busiest hour would fill %s of a perfectly even fleet.",
		counted(s.result.Capacity, "command"), percent(fullness))
	s.page.note("History", "%s", history)
	s.page.note("Console", "http://%s/", s.pipeline.service.Addr())
	s.page.note("Look in", "foreshard status --server http://%s", s.pipeline.service.Addr())
	s.page.gap()
	s.page.line("%-63s%s", "Measured load, as a part of each node's capacity", "busiest node")
	s.tellColumns()
}

func (s *show) tellColumns() {
	row := "hour   "
	for _, name := range nodeNames {
		row += fmt.Sprintf("%-14s", "node "+name)
	}
	s.page.line("%sif nothing moved", row)
}

func (s *show) tellLoad(h hourLoad) {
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
	s.page.line("%s", row)
}

// tellHotKeys returns false if the analyzer has no fresh count of the keys.
func (s *show) tellHotKeys() bool {
	outlook := s.pipeline.View.Outlook()
	if len(outlook.HotKeys) == 0 {
		return false
	}
	label := "hot keys:"
	for _, key := range outlook.HotKeys[:min(len(outlook.HotKeys), hotKeysShown)] {
		if share := (key.Reads + key.Writes) / outlook.Rate; share >= hotShare {
			s.page.line("%*s%-10s%-26s %4.1f%% of recent load, node %s", asideIndent, "", label, shortKey(key.Key), 100*share, key.Node)
			label = ""
		}
	}
	if label != "" {
		s.page.aside("%s none has even %s of recent load", label, percent(hotShare))
	}
	return true
}

func (s *show) tellOutcome() {
	r := &s.result
	r.Peak, r.PeakWithoutMoves = s.meter.peaks()
	s.page.gap()
	s.page.note("Result", "%s", verdict(r, s.workload.start, s.plans.overloadForecast))
	describe := func(label string, p Peak) {
		s.page.line("%*s%-18s peak %4s (node %s, %02d:00), %s overloaded", noteIndent, "", label,
			percent(p.Load), p.Node, p.Hour, counted(p.HoursOver, "hour"))
	}
	describe("if nothing moved:", r.PeakWithoutMoves)
	describe("with "+counted(r.Moves, "move")+":", r.Peak)
	if r.Moves == 0 || r.Peak.HoursOver > 0 {
		s.page.note("Planner", "Its last word: %s.", strings.TrimSuffix(s.pipeline.Planner.Outlook().Reason, "."))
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
		return fmt.Sprintf("The overload was prevented, by a plan made %s before its peak.", counted(int(ahead.Hours()), "hour"))
	case actual.HoursOver == 0:
		return "The moves prevented an overload, though the planner had not forecast it."
	case actual.Load < unmoved.Load:
		return "The moves lowered the peak, but did not keep every node within capacity."
	case actual.Load > unmoved.Load:
		return "A node was overloaded, and the moves made the peak higher."
	}
	return "A node was overloaded, and no move lowered the peak."
}

func (s *show) tellEnd() {
	took := time.Since(s.began)
	late := ""
	if took > s.cfg.Length {
		late = fmt.Sprintf(" This machine could not fit the day into %s, so the demo's clock waited for it.", seconds(s.cfg.Length))
	} else if s.plans.waitedFor {
		late = " At this pace some moves were too slow for the demo's clock, which waited for them."
	}
	s.page.gap()
	s.page.note("Done", "Took %.1fs; everything it started is gone.%s", took.Seconds(), late)
	s.page.note("Next", "`foreshard backtest TRACE` scores the planner on your own traffic, and `foreshard run` puts it in front of your own nodes.")
}
