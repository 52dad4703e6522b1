// Package threshold learns how far out of balance a fleet may be before moving is worth it.
//
// An [Agent] does so by Q-learning. After each period it is told the outcome and the fleet's
// situation, and it lowers the threshold a step, keeps it, or raises it a step.
package threshold

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
)

// Config holds the operator's bounds. A threshold is a node's load over its share of the fleet's.
type Config struct {
	// Start is the threshold until something has been learned, and always if Fixed.
	Start    float64
	Min, Max float64
	Fixed    bool
}

// Validate reports bounds that contradict each other.
func (c Config) Validate() error {
	switch {
	case !(c.Start >= 1) || math.IsInf(c.Start, 0):
		return fmt.Errorf("--threshold %v must be 1 or more: 1.05 acts when a node is 5%% over its share", c.Start)
	case !c.Fixed && !(1 <= c.Min && c.Min <= c.Start && c.Start <= c.Max && !math.IsInf(c.Max, 0)):
		return fmt.Errorf("--threshold %v must lie between --threshold-min %v and --threshold-max %v, all 1 or more: change them, or set --threshold-fixed",
			c.Start, c.Min, c.Max)
	}
	return nil
}

// A Situation is what the agent knows of the fleet when it chooses.
type Situation struct {
	// Uneven is whether the fleet is further out of balance than the highest threshold allows.
	Uneven bool `json:"uneven"`
	// Spent is whether more than half of the churn budget is gone.
	Spent bool `json:"spent"`
}

func (s Situation) index() (index int) {
	if s.Uneven {
		index++
	}
	if s.Spent {
		index += 2
	}
	return index
}

const (
	version    = 1
	levels     = 5
	situations = 4

	discount = 0.5
	// The learning rate and the chance to explore fall with experience, but not below these, so
	// that the agent follows a workload that changes.
	minLearningRate, minExploreRate = 0.05, 0.05
)

// An Agent chooses among evenly spaced thresholds from Min to Max.
type Agent struct {
	cfg   Config
	state agentState
}

type agentState struct {
	Version   int       `json:"v"`
	Min       float64   `json:"min"`
	Max       float64   `json:"max"`
	Periods   uint64    `json:"periods"`
	Level     int       `json:"level"`
	Situation Situation `json:"situation"`
	// Baseline is the running mean reward. Values are relative to it, so that a level not yet
	// tried looks neither better nor worse than the usual.
	Baseline float64                     `json:"baseline"`
	Values   [situations][levels]float64 `json:"values"`
	Visits   [situations][levels]uint64  `json:"visits"`
}

// New returns an agent that has learned nothing. The config must be valid.
func New(cfg Config) *Agent {
	a := &Agent{cfg, agentState{Version: version, Min: cfg.Min, Max: cfg.Max}}
	if !cfg.Fixed && cfg.Max > cfg.Min {
		a.state.Level = int(math.Round((cfg.Start - cfg.Min) / (cfg.Max - cfg.Min) * (levels - 1)))
	}
	return a
}

// Threshold returns the threshold in force.
func (a *Agent) Threshold() float64 {
	if a.cfg.Fixed || a.state.Periods == 0 {
		return a.cfg.Start
	}
	return min(a.cfg.Min+(a.cfg.Max-a.cfg.Min)*float64(a.state.Level)/(levels-1), a.cfg.Max)
}

// Learn takes the reward for the period just ended, and chooses the threshold for the next.
func (a *Agent) Learn(reward float64, now Situation) {
	if a.cfg.Fixed || math.IsNaN(reward) || math.IsInf(reward, 0) {
		return
	}
	s := &a.state
	s.Periods++
	s.Baseline += learningRate(s.Periods) * (reward - s.Baseline)

	was, next := s.Situation.index(), &s.Values[now.index()]
	low, high := max(s.Level-1, 0), min(s.Level+1, levels-1)
	s.Visits[was][s.Level]++
	target := reward - s.Baseline + discount*slices.Max(next[low:high+1])
	s.Values[was][s.Level] += learningRate(s.Visits[was][s.Level]) * (target - s.Values[was][s.Level])

	s.Situation = now
	// Seeding by the period makes a restored agent go on exactly as the saved one would have.
	random := rand.New(rand.NewPCG(s.Periods, version))
	if random.Float64() < max(minExploreRate, 1/math.Sqrt(float64(4+s.Periods))) {
		s.Level = low + random.IntN(high-low+1)
		return
	}
	for level := low; level <= high; level++ {
		if next[level] > next[s.Level] {
			s.Level = level
		}
	}
}

func learningRate(visits uint64) float64 { return max(minLearningRate, 1/float64(visits)) }

// MarshalJSON encodes what the agent has learned.
func (a *Agent) MarshalJSON() ([]byte, error) { return json.Marshal(a.state) }

// ErrOtherBounds is why an agent cannot use what was learned between other bounds.
var ErrOtherBounds = errors.New("it was learned between other bounds")

// UnmarshalJSON restores what an agent with the same bounds has learned.
func (a *Agent) UnmarshalJSON(data []byte) error {
	var s agentState
	switch err := json.Unmarshal(data, &s); {
	case err != nil:
		return fmt.Errorf("not a threshold's state: %w", err)
	case s.Version != version:
		return fmt.Errorf("the threshold's state has version %d, and this build reads version %d", s.Version, version)
	case s.Level < 0 || s.Level >= levels:
		return fmt.Errorf("the threshold's state has level %d, of %d", s.Level, levels)
	case s.Min != a.cfg.Min || s.Max != a.cfg.Max:
		return fmt.Errorf("%w: --threshold-min %v and --threshold-max %v", ErrOtherBounds, s.Min, s.Max)
	}
	a.state = s
	return nil
}
