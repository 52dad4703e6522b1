package drill

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/redis/resp"
)

// The commands that the workloads send.
var requestCommands = []string{"get", "set", "lpos", "eval", "hgetall", "sort_ro", "bitcount", "spublish"}

// A Reading is the servers' own counters at one time, for each node.
type Reading struct {
	Time  time.Time
	Nodes []Figures
}

// Read reads the counters of every node but a drained one.
func (f *Fleet) Read() Reading {
	reading := Reading{Time: time.Now()}
	for _, node := range f.Nodes {
		if node == f.drained {
			continue
		}
		sum := node.counters()
		for _, replica := range node.Replicas {
			counters := replica.counters()
			for _, figure := range []Figure{Requests, CPU, Network} {
				sum[figure] += counters[figure]
			}
		}
		reading.Nodes = append(reading.Nodes, sum)
	}
	return reading
}

func (s Server) counters() Figures {
	info := s.Must("INFO", "cpu", "memory", "stats", "commandstats", "keyspace")
	number := func(prefix string) float64 {
		_, rest, _ := strings.Cut(info, "\n"+prefix)
		n, _ := strconv.ParseFloat(rest[:strings.IndexAny(rest+"\r", ",\r")], 64) // zero for a command that has not run
		return n
	}
	counters := Figures{
		CPU: number("used_cpu_user:") + number("used_cpu_sys:"), Network: number("total_net_output_bytes:"),
		Memory: number("used_memory:"), Keys: number("db0:keys="),
	}
	for _, name := range requestCommands {
		counters[Requests] += number("cmdstat_" + name + ":calls=")
	}
	return counters
}

// Use returns what each node has used since an earlier reading, or for memory and keys what it holds.
func (r Reading) Use(figure Figure, since Reading) []float64 {
	use := make([]float64, len(r.Nodes))
	for i, node := range r.Nodes {
		use[i] = node[figure]
		if figure != Memory && figure != Keys {
			use[i] -= since.Nodes[i][figure]
		}
	}
	return use
}

// Imbalances returns the busiest node over the mean since an earlier reading, for each figure that is not all zero.
func (r Reading) Imbalances(since Reading) Figures {
	imbalances := Figures{}
	for _, figure := range []Figure{Requests, CPU, Network, Memory, Keys} {
		use, total := r.Use(figure, since), 0.0
		for _, amount := range use {
			total += amount
		}
		if total > 0 {
			imbalances[figure] = slices.Max(use) * float64(len(use)) / total
		}
	}
	return imbalances
}

// Measure returns the imbalances of the time to come.
func (f *Fleet) Measure(period time.Duration) Figures {
	first := f.Read()
	time.Sleep(period)
	return f.Read().Imbalances(first)
}

// judgePlacement returns the figures of a slot map, which has the address of each slot's owner.
func (f *Fleet) judgePlacement(owners []string) Figures {
	figures := Figures{Moved: 0, Ranges: 0, Left: 0}
	for slot, owner := range owners {
		if owner != f.firstOwners[slot] {
			figures[Moved] += 1 / float64(len(owners))
		}
		if slot == 0 || owner != owners[slot-1] {
			figures[Ranges]++
		}
		if f.drill.Drain && owner == f.Nodes[f.drill.Primaries-1].Addr {
			figures[Left]++
		}
	}
	return figures
}

// countLost looks up every key that may not be evicted.
func (f *Fleet) countLost() (lost float64) {
	c := f.client()
	defer c.close()
	for _, data := range f.traffic.Data {
		if data.Measure == "" {
			continue
		}
		err := forEachKey(c, data.Keys, data.Measure, nil, func(length resp.Value) {
			if length.Int() != int64(data.Length) {
				lost++
			}
		})
		if err != nil {
			f.t.Fatalf("looking for lost keys: %v", err)
		}
	}
	return lost
}
