package decide

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/planner/solver"
	"github.com/foreshard/foreshard/pkg/ring"
)

// What a simulated server uses when idle and for each request, and the part of its requests that the tap samples.
const idleCores, requestSeconds, baseBytes, sampledPart = 0.004, 5e-6, 1.5e6, 0.25

// A simSlot is the truth about a slot. Its rates are per second.
type simSlot struct{ keys, bytes, requests, cpu, network, written float64 }

// A simCluster is a cluster that a planner sees as through the tap: its counters exactly, and its slots by sampling.
type simCluster struct {
	*simFleet
	slots    [ring.DefaultSlots]simSlot
	counters map[string]*sample.Usage
	// hideCosts makes events state no CPU, and totalsOnly makes them tell nothing about slots.
	hideCosts, totalsOnly bool
	maxMemory             int64
	policy                string

	plans    []*Plan
	outcomes []*Outcome
	last     Decision
}

func newSimCluster(t testing.TB, primaries int) *simCluster {
	t.Helper()
	c := &simCluster{simFleet: newSimFleet(t, every(5*time.Second), nil), counters: map[string]*sample.Usage{}, policy: "noeviction"}
	topology := topologyOf(primaries)
	for n, primary := range topology.Primaries {
		topology.Slots[primary.ID] = ring.Ranges{{First: ring.Slot(n * len(c.slots) / primaries), Last: ring.Slot((n+1)*len(c.slots)/primaries - 1)}}
	}
	c.log = controltest.NewLog(t)
	c.record(control.CreateCluster("test", topology))
	return c
}

func topologyOf(primaries int) control.Topology {
	topology := control.Topology{Slots: map[string]ring.Ranges{}}
	for n := range primaries {
		topology.Primaries = append(topology.Primaries, control.Member{ID: fmt.Sprint("id", n), Addr: primaryName(n)})
	}
	return topology
}

func primaryName(n int) string { return fmt.Sprintf("n%d:1", n) }

func (c *simCluster) record(r control.Record) {
	c.Helper()
	r.Time = c.now
	c.log.Must(c, r)
}

func (c *simCluster) observe(topology control.Topology) {
	r, _ := c.log.State().Observe(topology)
	c.record(r)
}

func (c *simCluster) grow(by int) { c.observe(topologyOf(len(c.log.State().Nodes) + by)) }

// A simKeys is some keys of one size. Requests is their total rate, and cpu what each request takes, in seconds.
type simKeys struct {
	count               int
	size, requests, cpu float64
	// writes is the part of the requests that write, and zipf the exponent of their popularity.
	writes, zipf float64
}

// store puts keys into random slots of a node, or of any if it is -1.
func (c *simCluster) store(node int, keys simKeys) {
	popularity, total := make([]float64, keys.count), 0.0
	for rank := range popularity {
		popularity[rank] = math.Pow(float64(rank+1), -keys.zipf)
		total += popularity[rank]
	}
	for _, weight := range popularity {
		slot := c.random.IntN(len(c.slots))
		for node >= 0 && c.log.State().Placement.Owner(ring.Slot(slot)) != c.log.State().Nodes[node].Name {
			slot = c.random.IntN(len(c.slots))
		}
		s, rate := &c.slots[slot], keys.requests*weight/total
		s.keys, s.bytes, s.requests, s.cpu = s.keys+1, s.bytes+keys.size+60, s.requests+rate, s.cpu+rate*max(keys.cpu, 1e-6)
		s.written += rate * keys.writes * keys.size
		if keys.cpu > 0 { // a costly command with a short answer
			s.network += rate * 50
		} else {
			s.network += rate * (keys.size + 40)
		}
	}
}

// step plays one window, in which the moves begun before it finish.
func (c *simCluster) step() {
	c.Helper()
	state, window := c.log.State(), &summary.Window{Start: c.now, Interval: c.cfg.Interval}
	c.now = window.End()
	for _, node := range state.Nodes {
		window.Slots = append(window.Slots, c.serve(node.Name, state.Placement.ByNode()[node.Name])...)
	}
	slices.SortFunc(window.Slots, func(a, b summary.SlotLoad) int { return int(a.Slot) - int(b.Slot) })
	if len(window.Slots) > 0 || !c.End().IsZero() { // an analyzer makes no window before the first event
		if err := c.Observe(window, state); err != nil {
			c.Fatal(err)
		}
	}
	for _, m := range state.Active() {
		for _, kind := range []control.Kind{control.KindClaim, control.KindCopy, control.KindFinish} {
			r := c.log.State().Move(m.ID).Step(kind)
			r.Slots = m.Slots
			c.record(r)
		}
	}
	for _, o := range c.Outcomes(c.log.State()) {
		c.outcomes = append(c.outcomes, o)
	}
}

// serve runs a node for a window, gives the planner its sample, and returns its events.
func (c *simCluster) serve(name string, slots ring.Ranges) (loads []summary.SlotLoad) {
	if c.counters[name] == nil {
		c.counters[name] = &sample.Usage{Servers: 1, SystemMemory: 16 << 30}
	}
	u, seconds := c.counters[name], c.cfg.Interval.Seconds()
	census := &sample.Census{Slots: slots}
	var all, seen simSlot
	for slot := range slots.All() {
		s := c.slots[slot]
		census.Keys, census.Bytes = append(census.Keys, int64(s.keys)), append(census.Bytes, int64(s.bytes*0.9))
		all.keys, all.bytes = all.keys+s.keys, all.bytes+s.bytes
		if s.requests == 0 {
			continue
		}
		sampled := distuv.Poisson{Lambda: s.requests * seconds * sampledPart, Src: c.random}.Rand()
		count := sampled + distuv.Poisson{Lambda: s.requests * seconds * (1 - sampledPart), Src: c.random}.Rand()
		all.requests, all.cpu = all.requests+count, all.cpu+count*s.cpu/s.requests
		all.network, all.written = all.network+count*s.network/s.requests, all.written+count*s.written/s.requests
		if sampled > 0 {
			if c.totalsOnly {
				slot = slots[0].First + ring.Slot(len(loads)%slots[0].Len())
			}
			loads = append(loads, summary.SlotLoad{Slot: slot, Load: sampled, Costs: summary.Costs{
				CPU: sampled * s.cpu / s.requests, BytesOut: sampled * s.network / s.requests, Written: sampled * s.written / s.requests,
			}})
			last := loads[len(loads)-1]
			seen.requests, seen.cpu, seen.network, seen.written = seen.requests+sampled, seen.cpu+last.CPU, seen.network+last.BytesOut, seen.written+last.Written
		}
	}
	for i := range loads {
		l := &loads[i]
		l.Load, l.CPU, l.BytesOut = l.Load*all.requests/seen.requests, l.CPU*all.cpu/max(seen.cpu, 1e-12), l.BytesOut*all.network/max(seen.network, 1)
		l.Written *= all.written / max(seen.written, 1)
		if c.hideCosts {
			l.CPU = 0
		}
	}
	u.Requests, u.CommandSeconds, u.BytesOut = u.Requests+all.requests, u.CommandSeconds+all.cpu, u.BytesOut+all.network
	u.CPUSeconds += (idleCores*seconds+requestSeconds*all.requests)*(0.85+0.3*c.random.Float64()) + all.cpu
	u.DataBytes, u.EvictionPolicy, u.TotalsOnly = int64(all.bytes), c.policy, c.totalsOnly
	s := sample.Sample{Node: name, Time: c.now, Keys: int64(all.keys), UsedMemory: int64(all.bytes + baseBytes), MaxMemory: c.maxMemory, Usage: new(*u), Census: census}
	if c.policy != "noeviction" {
		s.EvictedKeys = c.now.Unix()
	}
	c.Sample(s)
	return loads
}

// play runs in auto mode for some windows.
func (c *simCluster) play(windows int) {
	c.Helper()
	for range windows {
		c.step()
		c.last = c.decision()
		if c.last.Plan != nil {
			c.approve(c.last.Plan)
		}
	}
}

func (c *simCluster) approve(plan *Plan) {
	c.record(plan.Admission("test"))
	c.Watch(plan, c.log.State())
	c.plans = append(c.plans, plan)
}

// truth returns the busiest serving node's use of a resource over the mean.
func (c *simCluster) truth(kind resource.Kind) float64 { return c.truthIn(owners(c.log.State()), kind) }

func (c *simCluster) truthIn(placement []int, kind resource.Kind) float64 {
	state := c.log.State()
	uses := make([]float64, len(state.Nodes))
	for slot, n := range placement {
		s := c.slots[slot]
		uses[n] += map[resource.Kind]float64{
			resource.Requests: s.requests, resource.CPU: s.cpu + s.requests*requestSeconds, resource.Network: s.network, resource.Memory: s.bytes, resource.Writes: s.written,
		}[kind]
	}
	for n, node := range state.Nodes {
		if !node.Draining {
			uses[n] += map[resource.Kind]float64{resource.CPU: idleCores, resource.Memory: baseBytes}[kind]
		}
	}
	return imbalanceOf(uses, sharesOf(state))
}

func (c *simCluster) ranges() int { return solver.CountRanges(owners(c.log.State())) }

// shred gives each slot to a random one of the nodes.
func (c *simCluster) shred() {
	topology, random := topologyOf(len(c.log.State().Nodes)), rand.New(rand.NewPCG(2, 2))
	byID := map[string][]ring.Slot{}
	for slot := range ring.Slot(len(c.slots)) {
		id := topology.Primaries[random.IntN(len(topology.Primaries))].ID
		byID[id] = append(byID[id], slot)
	}
	for id, slots := range byID {
		topology.Slots[id] = ring.RangesOf(slots)
	}
	c.observe(topology)
}
