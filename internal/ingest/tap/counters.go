package tap

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/command"
)

// maxByteDebt bounds how far Foreshard's own bytes may run ahead of a server's counters and still be made up for.
const maxByteDebt = 256 << 10

// counters are a server's running totals, or their change over a time.
type counters struct {
	at      time.Time
	elapsed time.Duration
	replica bool
	// commands has those that are clients' load, by name. It includes what scripts have run.
	commands map[string]commandCount
	// replicatedMicros is a replica's time inside its primary's writes, and ownMicros the time inside all other commands.
	replicatedMicros, ownMicros float64
	// cpuMicros is zero if the server does not say.
	cpuMicros float64
	// bytesIn and bytesOut leave out replication and Foreshard's measuring.
	bytesIn, bytesOut float64
	hits, misses      float64
	// syncs counts CLUSTER SYNCSLOTS calls, which show that an atomic migration is running.
	syncs float64
	// ownKeyCalls counts the commands that size and move keys, and topologyCalls counts CLUSTER NODES.
	ownKeyCalls, topologyCalls float64
	processed                  float64
}

type commandCount struct {
	calls, micros float64
	writes        bool
}

// info is a reply to INFO, by field.
type info map[string]string

func (i info) number(name string) float64 {
	n, _ := strconv.ParseFloat(i[name], 64)
	return n
}

// subfields reads a value such as "calls=1,usec=27".
func subfields(value string) info {
	fields := info{}
	for pair := range strings.SplitSeq(value, ",") {
		name, text, _ := strings.Cut(pair, "=")
		fields[name] = text
	}
	return fields
}

// replicas returns the addresses of a primary's replicas that are in sync.
func (i info) replicas() (addrs []string) {
	for n := range int(min(i.number("connected_slaves"), maxReplicas)) {
		if link := subfields(i[fmt.Sprint("slave", n)]); link["state"] == "online" && link.number("port") > 0 {
			addrs = append(addrs, net.JoinHostPort(link["ip"], link["port"]))
		}
	}
	return addrs
}

// readCounters asks for the sections of INFO that the counters need, and for some more.
func (c *connection) readCounters(ctx context.Context, more ...string) (*counters, info, error) {
	ownIn, ownOut := c.shared.ownBytes(c.addr)
	reply, err := c.server.Do(ctx, append([]string{"INFO", "stats", "replication", "cpu", "commandstats"}, more...)...)
	if err != nil {
		return nil, nil, err
	}
	at, fields, stats := c.clock.Now(), info{}, map[string]info{}
	for line := range strings.Lines(reply.Text()) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ":")
		if name, isCommand := strings.CutPrefix(name, "cmdstat_"); isCommand {
			stats[name] = subfields(value)
			c.commands.lookupStatName(name) // queues an unknown command for fetchPending
		} else {
			fields[name] = value
		}
	}
	if _, listed := fields["# Commandstats"]; !listed {
		return nil, nil, fmt.Errorf("%s has no commandstats in its INFO", c.addr)
	}
	if err := c.commands.fetchPending(ctx, c.server); err != nil {
		return nil, nil, err
	}
	n := fields.number
	now := &counters{
		at: at, replica: fields["role"] == "slave" || fields["role"] == "replica", commands: map[string]commandCount{},
		cpuMicros: 1e6 * (n("used_cpu_user") + n("used_cpu_sys")), hits: n("keyspace_hits"), misses: n("keyspace_misses"),
		bytesIn:  n("total_net_input_bytes") - n("total_net_repl_input_bytes") - n("total_net_cluster_slot_import_bytes") - ownIn,
		bytesOut: n("total_net_output_bytes") - n("total_net_repl_output_bytes") - n("total_net_cluster_slot_export_bytes") - ownOut,
		syncs:    stats["cluster|syncslots"].number("calls"), topologyCalls: stats["cluster|nodes"].number("calls"),
		processed: n("total_commands_processed"),
	}
	for name, stat := range stats {
		now.addCommand(name, c.commands.lookupStatName(name), stat.number("calls"), stat.number("usec"))
	}
	return now, fields, nil
}

func (c *counters) addCommand(name string, spec *command.Spec, calls, micros float64) {
	switch {
	case !isLoad(spec):
		c.ownMicros += micros
		if spec != nil && spec.Keyed() {
			c.ownKeyCalls += calls
		}
	case c.replica && isReplicated(spec):
		c.replicatedMicros += micros
	default:
		c.commands[name] = commandCount{calls, micros, !c.replica && isWrite(spec)}
	}
}

// isLoad reports whether a command is client traffic: one with keys or a shard channel, other than those that size,
// check and move slots.
func isLoad(spec *command.Spec) bool {
	return spec != nil && (spec.Keyed() || spec.Name == shardPublish) && !slices.Contains(moveCommands, spec.Name)
}

const shardPublish = "spublish"

var moveCommands = []string{
	"memory|usage", "type", "ts.info", "migrate", "restore-asking", "restore", "dump", "pexpiretime", "object|idletime", "object|freq",
}

func isWrite(spec *command.Spec) bool {
	return spec.Flags&command.Writes != 0 || spec.Name == shardPublish
}

// isReplicated reports whether a replica runs a command only for its primary. Of a script it gets just the writes.
func isReplicated(spec *command.Spec) bool { return isWrite(spec) && !isScript(spec.Name) }

func isScript(name string) bool {
	return strings.HasPrefix(name, "eval") || strings.HasPrefix(name, "fcall")
}

// since returns the change from earlier totals. It is false if there are none, or if they have been reset.
func (c *counters) since(last *counters, state *control.State) (change counters, ok bool) {
	if last == nil || c.processed < last.processed || c.replica != last.replica {
		return change, false
	}
	change = counters{
		at: c.at, elapsed: c.at.Sub(last.at), replica: c.replica, commands: map[string]commandCount{},
		replicatedMicros: max(c.replicatedMicros-last.replicatedMicros, 0), ownMicros: max(c.ownMicros-last.ownMicros, 0),
		cpuMicros: max(c.cpuMicros-last.cpuMicros, 0), hits: max(c.hits-last.hits, 0), misses: max(c.misses-last.misses, 0),
		syncs: c.syncs - last.syncs, ownKeyCalls: c.ownKeyCalls - last.ownKeyCalls,
		bytesIn: c.bytesIn - last.bytesIn, bytesOut: c.bytesOut - last.bytesOut,
	}
	for name, now := range c.commands {
		before := last.commands[name]
		if now.calls < before.calls {
			return counters{}, false
		}
		if now.calls > before.calls {
			change.commands[name] = commandCount{now.calls - before.calls, max(now.micros-before.micros, 0), now.writes}
		}
	}
	if calls := c.topologyCalls - last.topologyCalls; calls > 0 && state.Kind() == control.Cluster {
		change.bytesOut -= calls * topologyBytes(state)
	}
	// Foreshard counts its own bytes a moment apart from the server, so a shortfall is taken from the next change.
	c.bytesIn, change.bytesIn = c.bytesIn+min(max(-change.bytesIn, 0), maxByteDebt), max(change.bytesIn, 0)
	c.bytesOut, change.bytesOut = c.bytesOut+min(max(-change.bytesOut, 0), maxByteDebt), max(change.bytesOut, 0)
	return change, true
}

// topologyBytes is about the size of a reply to CLUSTER NODES, which the planner asks for every second.
func topologyBytes(state *control.State) float64 {
	const perServer, perReplica = 100, 40
	size := perServer*(len(state.Nodes)+len(state.Replicas)) + perReplica*len(state.Replicas)
	for _, slots := range state.Placement.ByNode() {
		size += len(slots.String())
	}
	return float64(size)
}

func (c *counters) calls() (calls float64) {
	for _, count := range c.commands {
		calls += count.calls
	}
	return calls
}

// clientWork returns the clients' requests, and the time inside them, inside replicated writes and inside all other
// commands. What scripts ran is counted in the scripts alone, given the part of each command's calls that they made.
// Commands are timed by the wall clock, so the times are cut to the processor time that was really used.
func (c *counters) clientWork(scripted map[string]float64) (requests, micros, replicated, own float64) {
	for name, count := range c.commands {
		requests += count.calls * (1 - scripted[name])
		micros += count.micros * (1 - scripted[name])
	}
	cut := 1.0
	if all := micros + c.replicatedMicros + c.ownMicros; c.cpuMicros > 0 && all > c.cpuMicros {
		cut = c.cpuMicros / all
	}
	return requests, cut * micros, cut * c.replicatedMicros, cut * c.ownMicros
}
