package report

import (
	"fmt"
	"math"
	"strings"

	"github.com/foreshard/foreshard/internal/offline/backtest"
	"github.com/foreshard/foreshard/internal/planner/resource"
)

const (
	// minWindows is the shortest trace that a verdict is given on.
	minWindows = 8
	// evenImbalance is the imbalance up to which a fleet has little to gain.
	evenImbalance = 1.10
	// A lesser change in the busiest node's load, or in the nodes that a request touches, counts as none.
	minGain, minFanoutGain = 0.03, 0.10
	// Where the floor is most of the imbalance, a gain below this leaves the problem as it was.
	minGainOverFloor = 0.15
	// equalImbalance is the difference in imbalance below which two policies count as equal.
	equalImbalance = 0.01
)

// A verdict says in plain words whether Foreshard would have helped.
type verdict struct {
	// Tone is good, bad or plain.
	Tone, Headline string
	Reasons        []string
	// Key is one that has more than a node's share of the load, and AboutKey ends the sentence that names it.
	Key, AboutKey string
	// Others is about the trace's other resources.
	Others string
}

func verdictOf(result *backtest.Result) verdict {
	subject, others := subjectOf(result)
	r := judged{Result: result, Resource: subject, words: wordings[subject.Resource]}
	static, predictive := r.score(0), r.score(2)
	gain, fanoutGain := 1-predictive.Imbalance/static.Imbalance, 0.0
	if static.Fanout != nil && predictive.Fanout != nil {
		fanoutGain = 1 - *predictive.Fanout / *static.Fanout
	}
	dominated := r.Hotspot != nil && subject.Floor > evenImbalance && subject.Floor-1 >= (static.Imbalance-1)/2

	v := verdict{Tone: "plain", Reasons: []string{describeBalance(r, gain)}}
	switch {
	case r.Windows < minWindows:
		v.Headline = "This trace is too short to tell"
		v.Reasons = []string{fmt.Sprintf("It has %s of %s, and the planner needs more to learn from and to be judged on. "+
			"Replay a longer trace, or give a shorter --interval. Daily patterns take a few days to learn.", pluralize(r.Windows, "window"), shortDuration(r.Interval))}
		return v
	case fanoutGain >= minFanoutGain && math.Abs(gain) < fanoutGain:
		v.Tone, v.Headline = "good", fmt.Sprintf("Foreshard would help: requests touch %.0f%% fewer nodes", 100*fanoutGain)
	case gain <= -minGain:
		v.Tone, v.Headline = "bad", "Foreshard would not help: its moves made the balance worse"
	case static.Imbalance <= evenImbalance && gain < minGain:
		v.Headline = "Foreshard would not help: the load is already even"
	case static.Imbalance <= evenImbalance:
		v.Headline = "Foreshard would not help much: the load is already nearly even"
	case dominated && gain < minGainOverFloor:
		v.Tone, v.Headline = "bad", "Foreshard would not fix this: "+describeHotspot(r.Hotspot)
	case gain < minGain:
		v.Headline = "Foreshard would not help: it found too little to gain"
		v.Reasons = append(v.Reasons, "The load is uneven, but not in a way that lasted from one window to the next for long enough to plan on, "+
			"or the moves would have cost more than --churn and --move-cost allow. With few accesses in a window, chance alone looks like this.")
	default:
		v.Tone, v.Headline = "good", fmt.Sprintf("Foreshard would help: the busiest node %s", fmt.Sprintf(r.words.less, 100*gain))
	}
	if fanoutGain >= minGain {
		v.Reasons = append(v.Reasons, fmt.Sprintf("A request for several keys touches %.2f nodes, down from %.2f.", *predictive.Fanout, *static.Fanout))
	}
	if v.Tone == "good" {
		v.Reasons = append(v.Reasons, describeForecasting(r))
	}
	if dominated {
		v.explainFloor(r)
	}
	if len(others) > 0 {
		v.Others = describeOthers(others)
	}
	return v
}

func describeOthers(others []backtest.Resource) string {
	var changes []string
	for _, r := range others {
		changes = append(changes, fmt.Sprintf("from %.2f to %.2f in %s", r.Imbalance[backtest.Static], r.Imbalance[backtest.Predictive], r.Resource.Title()))
	}
	if last := len(changes) - 1; last > 0 {
		changes[last] = "and " + changes[last]
	}
	return "Meanwhile the imbalance goes " + strings.Join(changes, ", ") + "."
}

func describeBalance(r judged, gain float64) string {
	static, predictive := r.score(0), r.score(2)
	text := "With the hash ring as it is, the busiest node " + fmt.Sprintf(r.words.times, static.Imbalance) + "."
	switch {
	case len(r.Changes) == 0:
		return text + " Foreshard would have moved nothing."
	case gain > -equalImbalance && gain < equalImbalance:
		text += fmt.Sprintf(" With Foreshard it is much the same, %.2f.", predictive.Imbalance)
	default:
		text += fmt.Sprintf(" With Foreshard that is %.2f.", predictive.Imbalance)
	}
	if predictive.Moves == 0 {
		return text + fmt.Sprintf(" That took %s while it was learning, and none after.", pluralize(len(r.Changes), "move"))
	}
	return text + fmt.Sprintf(" Once it had learned, it moved %s of the keys a day.", percent(predictive.MovedPerDay))
}

func describeForecasting(r judged) string {
	reactive, predictive := r.score(1), r.score(2)
	figures := fmt.Sprintf("%.2f, moving %s of the keys a day.", reactive.Imbalance, percent(reactive.MovedPerDay))
	switch lead := reactive.Imbalance - predictive.Imbalance; {
	case lead >= equalImbalance:
		return "Forecasting pays: reacting to recent load reaches only " + figures
	case lead <= -equalImbalance:
		return "Forecasting does not pay here: reacting to recent load does better, at " + figures
	}
	return "Reacting to recent load balances as well as forecasting does here: " + figures
}

func describeHotspot(h *backtest.Hotspot) string {
	switch {
	case h.ExcessShare < 0.5:
		return "single slots dominate the load"
	case h.Key == nil:
		return "one slot dominates the load"
	}
	return "one key dominates the load"
}

func (v *verdict) explainFloor(r judged) {
	h := r.Hotspot
	text := fmt.Sprintf("A slot cannot be split, so no placement could do better than %.2f. Slot %d alone had %s of the %s in %s.",
		r.Resource.Floor, h.Slot, percent(h.Share), r.words.amount, pluralize(h.Windows, "scored window"))
	if h.Key == nil && r.Resource.Resource == resource.Requests {
		text += " No one key is most of that: look for a {hash tag} that many keys share."
	}
	v.Reasons = append(v.Reasons, text)
	if h.Key == nil {
		return
	}
	v.Key = escapeText(h.Key.Name)
	if h.Key.Cut {
		v.Key += "…"
	}
	v.AboutKey = "Split it into several keys."
	if h.Key.Reads > h.Key.Writes {
		v.AboutKey = "It is mostly read, so a near cache in the proxy or the router can take much of its load. Otherwise, split it into several keys."
	}
}
