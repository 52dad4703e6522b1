package tap

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/sample"
)

// A Meter sums what a node's servers have used. It adds up each server's differences, so a replica may come, go or
// restart. It needs no tap, and is for one goroutine.
type Meter struct {
	node     control.Node
	world    World
	primary  connection
	replicas map[string]*connection
	runID    string
	usage    sample.Usage
}

// NewMeter returns a meter of one of the fleet's nodes. It uses no randomness.
func NewMeter(node control.Node, world World) *Meter {
	world = world.withShared()
	return &Meter{node: node, world: world, primary: newConnection(node.Addr, world), replicas: map[string]*connection{}}
}

// Close ends the meter's connections. It can be used again.
func (m *Meter) Close() {
	m.primary.close()
	keepReplicas(m.replicas, nil, nil)
}

// Read returns the node's usage up to now. After an error it can be called again.
func (m *Meter) Read(ctx context.Context) (sample.Usage, error) {
	state := m.world.State()
	now, fields, err := m.readServer(ctx, &m.primary, "server", "memory")
	if err != nil {
		m.Close()
		return sample.Usage{}, err
	}
	change, ok := now.since(m.primary.last, state)
	if !ok || fields["run_id"] != m.runID {
		m.usage = sample.Usage{Series: fmt.Sprintf("%.8s-%d", fields["run_id"], now.at.UnixMicro())}
	} else {
		m.usage.PrimaryCPUSeconds += m.add(m.node.Addr, change)
	}
	m.primary.last, m.runID = now, fields["run_id"]

	notes := m.world.Shared.notes(m.node.Addr)
	answered, unseen := m.readReplicas(ctx, state, fields.replicas())
	if now.cpuMicros == 0 {
		unseen = append(unseen, fmt.Sprintf("%s does not report its processor time, so only the time inside commands is measured", m.node.Addr))
	}
	usage := m.usage
	usage.Servers, usage.TotalsOnly = 1+answered, notes.totalsOnly
	usage.Unseen = slices.Compact(slices.Sorted(slices.Values(append(unseen, notes.unseen...))))
	usage.DataBytes, usage.SystemMemory, usage.EvictionPolicy = fields.dataBytes(), int64(fields.number("total_system_memory")), fields["maxmemory_policy"]
	return usage, nil
}

func (m *Meter) readServer(ctx context.Context, c *connection, more ...string) (*counters, info, error) {
	if err := c.open(ctx, m.world.Servers, "-meter"); err != nil {
		return nil, nil, err
	}
	return c.readCounters(ctx, more...)
}

func (m *Meter) readReplicas(ctx context.Context, state *control.State, linked []string) (answered int, unseen []string) {
	keepReplicas(m.replicas, replicasOf(state, m.node, linked), func(addr string) *connection { return new(newConnection(addr, m.world)) })
	addrs := slices.Sorted(maps.Keys(m.replicas))
	changes := make([]counters, len(addrs))
	var reading sync.WaitGroup
	for i, addr := range addrs {
		c := m.replicas[addr]
		reading.Go(func() {
			c.tryReplica(ctx, 2*replicaTimeout, func(ctx context.Context) error {
				now, _, err := m.readServer(ctx, c)
				if err == nil {
					changes[i], _ = now.since(c.last, state)
					c.last = now
				}
				return err
			})
		})
	}
	reading.Wait()
	for i, addr := range addrs {
		if err := m.replicas[addr].failure; err != nil {
			unseen = append(unseen, fmt.Sprintf("the reads of replica %s are not measured: %v", addr, err))
			continue
		}
		m.add(addr, changes[i])
		answered++
	}
	return answered, unseen
}

// add counts a server's change, and returns its processor time in seconds.
func (m *Meter) add(addr string, change counters) (cpu float64) {
	requests, micros, replicated, own := change.clientWork(m.world.Shared.notes(addr).scripted)
	cpu = max(change.cpuMicros, micros+replicated+own) / 1e6
	u := &m.usage
	u.Requests, u.Hits, u.Misses = u.Requests+requests, u.Hits+change.hits, u.Misses+change.misses
	u.CPUSeconds, u.CommandSeconds, u.OwnSeconds = u.CPUSeconds+cpu, u.CommandSeconds+(micros+replicated)/1e6, u.OwnSeconds+own/1e6
	u.BytesIn, u.BytesOut = u.BytesIn+change.bytesIn, u.BytesOut+change.bytesOut
	return cpu
}

// dataBytes is the memory in use, less what the server would use with no keys.
func (i info) dataBytes() int64 {
	data := i.number("used_memory")
	for _, name := range []string{
		"used_memory_startup", "used_memory_scripts", "mem_clients_normal", "mem_clients_slaves", "mem_replication_backlog",
		"mem_cluster_links", "mem_aof_buffer", "mem_cluster_slot_import", "mem_cluster_slot_export",
	} {
		data -= i.number(name)
	}
	return int64(max(data, 0))
}
