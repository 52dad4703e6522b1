package demo

import "github.com/foreshard/foreshard/pkg/ring"

// A loadMeter counts each answered command twice: for the node that owns its key, and for the node
// that would if nothing had moved.
type loadMeter struct {
	slots    []ring.Slot // by key
	start    *ring.Placement
	capacity int

	current hourLoad
	hours   []hourLoad
}

// An hourLoad is one hour's commands, by node.
type hourLoad struct {
	hour            int
	actual, unmoved map[string]int
}

// A Peak is the highest load of any node in any hour.
type Peak struct {
	Node string `json:"node"`
	Hour int    `json:"hour"`
	// Load is a part of the node's capacity: over 1 is an overload.
	Load float64 `json:"load"`
	// HoursOver counts the hours in which any node was overloaded.
	HoursOver int `json:"hours_over"`
}

func newLoadMeter(slots []ring.Slot, start *ring.Placement, capacity int) *loadMeter {
	return &loadMeter{slots: slots, start: start, capacity: capacity, current: newHourLoad(0)}
}

func newHourLoad(hour int) hourLoad { return hourLoad{hour, map[string]int{}, map[string]int{}} }

func (m *loadMeter) count(key int, placement *ring.Placement) {
	m.current.actual[placement.Owner(m.slots[key])]++
	m.current.unmoved[m.start.Owner(m.slots[key])]++
}

func (m *loadMeter) endHour() hourLoad {
	ended := m.current
	m.hours, m.current = append(m.hours, ended), newHourLoad(ended.hour+1)
	return ended
}

func (m *loadMeter) load(commands int) float64 { return float64(commands) / float64(m.capacity) }

func (m *loadMeter) busiest(commands map[string]int) (node string, load float64) {
	node = nodeNames[0]
	for _, name := range nodeNames {
		if commands[name] > commands[node] {
			node = name
		}
	}
	return node, m.load(commands[node])
}

func (m *loadMeter) peaks() (actual, unmoved Peak) {
	raise := func(p *Peak, hour int, commands map[string]int) {
		node, load := m.busiest(commands)
		if load > p.Load {
			p.Node, p.Hour, p.Load = node, hour, load
		}
		if load > 1 {
			p.HoursOver++
		}
	}
	for _, h := range m.hours {
		raise(&actual, h.hour, h.actual)
		raise(&unmoved, h.hour, h.unmoved)
	}
	return actual, unmoved
}
