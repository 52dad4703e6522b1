package decide

import "time"

// A ForecastStep is the expected load during one span of time, in accesses per second.
type ForecastStep struct {
	Start, End time.Time
	Slots      []float32
	Nodes      map[string]Point
}

// Forecast returns the forecast behind the latest decision, whose outlook must be given, in
// consecutive steps from the last window to the horizon. It is nil before the first complete window.
func (c *Core) Forecast(d Decision, o Outlook) (steps []ForecastStep) {
	if c.requests.model.Next().IsZero() {
		return nil
	}
	v, segments := d.view, d.view.cfg.segments()
	reached := time.Duration(segments[0].first) * segments[0].step
	if reached > 0 {
		steps = append(steps, c.forecastLead(v, reached))
	}
	point := 0
	for _, s := range segments {
		for i := s.first; i <= s.last; i, point = i+1, point+1 {
			// The first step of one length may begin inside the last step of the length before.
			until := time.Duration(i+1) * s.step
			step := c.emptyStep(reached, until)
			for slot := range v.problem.Slots {
				if load := v.problem.Slots[slot].Load; load != nil {
					step.Slots[slot] = float32(load[point])
				}
			}
			for n, node := range o.Nodes {
				load, band := v.loads[n][point], node.Forecast[point]
				step.Nodes[node.Name] = Point{step.Start, load, min(band.Low, load), max(band.High, load)}
			}
			steps, reached = append(steps, step), until
		}
	}
	return steps
}

// forecastLead covers the time before a plan could take effect, which decisions leave out.
func (c *Core) forecastLead(v *planningView, lead time.Duration) ForecastStep {
	step, groups, seconds := c.emptyStep(0, lead), make([][]int, len(v.state.Nodes)), c.cfg.Interval.Seconds()
	for slot, means := range c.requests.model.Means(lead, 1) {
		if n := v.problem.Slots[slot].Node; means != nil {
			step.Slots[slot], groups[n] = float32(means[0]/seconds), append(groups[n], slot)
		}
	}
	for n, sum := range c.requests.model.Sums(groups, lead, 1) {
		step.Nodes[v.name(n)] = Point{step.Start, sum[0].Mean / seconds, sum[0].Low / seconds, sum[0].High / seconds}
	}
	return step
}

func (c *Core) emptyStep(from, until time.Duration) ForecastStep {
	return ForecastStep{c.learned.End.Add(from), c.learned.End.Add(until), make([]float32, c.space.Len()), map[string]Point{}}
}
