package preflight

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/monitor"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	// DefaultQuiet is the [BypassRule.Quiet] of a migrator with the default --shadow.
	DefaultQuiet = 30 * time.Second
	// MinQuiet is the least that always shows a busy client, since nodes count idle time in whole seconds.
	MinQuiet = 2 * time.Second
	// MONITOR slows a busy node, so it ends after this many commands or bytes.
	maxMonitorCommands, maxMonitorBytes = 20_000, 2 << 20
	// acceptedClientsName is the field of a node's tokens that lists the hosts and names of harmless clients.
	acceptedClientsName = "clients/v1-accepted"
	addrsShown          = 3
)

// A BypassRule says which clients count as using a node's keys without going through Foreshard. No fence holds those.
type BypassRule struct {
	// Quiet is how long a connection must have been idle since it last used a key.
	Quiet time.Duration
	// Monitor is how long MONITOR runs, to find clients that connect for each request or whose last command was a PING.
	Monitor time.Duration
	// Twemproxy also counts any connection that may be twemproxy's, however long it has been idle.
	Twemproxy bool
}

// BypassRuleFor returns the rule for a ring.
func BypassRuleFor(state *control.State, quiet, monitor time.Duration) BypassRule {
	return BypassRule{Quiet: quiet, Monitor: monitor, Twemproxy: state.Pool() != nil}
}

// Bypassers are the clients that use one node directly.
type Bypassers struct {
	Node string
	// Addrs are sorted.
	Addrs []string
	// Monitored is set if only MONITOR has shown them, so that another look may miss them.
	Monitored bool
	// Idle is set if they count only because they may be twemproxy.
	Idle bool
}

// Findings returns one finding that makes a move wait, or none if there are no clients.
func (b Bypassers) Findings() Findings {
	if len(b.Addrs) == 0 {
		return nil
	}
	addrs := strings.Join(b.Addrs[:min(len(b.Addrs), addrsShown)], ", ")
	if len(b.Addrs) > addrsShown {
		addrs += " and more"
	}
	text := fmt.Sprintf("%s is used by a client that bypasses Foreshard (%s)", b.Node, addrs)
	remedy := "point it at the proxy, or stop it. If it needs none of the fleet's keys, run `foreshard node accept-clients HOST`"
	if b.Idle {
		text = fmt.Sprintf("%s has an idle client that bypasses Foreshard and may be twemproxy (%s)", b.Node, addrs)
		remedy = "stop twemproxy. If it is something else, such as a redis-cli, close it"
	}
	return Findings{{Wait, Bypassed, text, remedy}}
}

// FindBypassers looks for a standalone node's direct clients. Where MONITOR is not allowed, it goes by CLIENT LIST alone.
func FindBypassers(ctx context.Context, dialer store.ServerDialer, node control.Node, rule BypassRule) (Bypassers, error) {
	found := Bypassers{Node: node.Name}
	server, err := dialer.Connect(ctx, node.Addr, store.ClientPrefix+"-preflight")
	if err != nil {
		return found, err
	}
	defer server.Close()
	accepted, err := server.Do(ctx, "HGET", store.TokensKey, acceptedClientsName)
	if err != nil {
		return found, err
	}
	search := bypassSearch{accepted: strings.Fields(accepted.Text())}
	before, err := server.Connections(ctx)
	found.Addrs = search.addrs(before, rule.isActive)
	if err != nil || len(found.Addrs) > 0 {
		return found, err
	}
	users, err := monitorKeyUsers(ctx, server, rule.Monitor)
	if err != nil {
		return found, err
	}
	after, err := server.Connections(ctx)
	if err != nil {
		return found, err
	}
	// One of Foreshard's connections has no name for a moment, so an idle one must be so in both lists.
	earlier := search.addrs(before, rule.mayBeTwemproxy)
	found.Addrs = slices.DeleteFunc(search.addrs(after, rule.mayBeTwemproxy), func(addr string) bool {
		_, was := slices.BinarySearch(earlier, addr)
		return !was
	})
	found.Idle = len(found.Addrs) > 0
	if found.Idle {
		return found, nil
	}
	for _, c := range slices.Concat(before, after) {
		if search.isHarmless(c) {
			delete(users, c.Addr)
		}
	}
	for addr := range users {
		if !search.isHarmless(store.Connection{Addr: addr}) {
			found.Addrs, found.Monitored = append(found.Addrs, addr), true
		}
	}
	slices.Sort(found.Addrs)
	return found, nil
}

// FindAllBypassers returns the direct clients of those nodes that answer and have any.
func FindAllBypassers(ctx context.Context, dialer store.ServerDialer, nodes []control.Node, rule BypassRule) []Bypassers {
	const atOnce = 32
	all := make([]Bypassers, len(nodes))
	var asking errgroup.Group
	asking.SetLimit(atOnce)
	for i, node := range nodes {
		asking.Go(func() (err error) {
			all[i], err = FindBypassers(ctx, dialer, node, rule)
			return err
		})
	}
	_ = asking.Wait() // a node that fails shows no clients
	return slices.DeleteFunc(all, func(b Bypassers) bool { return len(b.Addrs) == 0 })
}

// A bypassSearch has the hosts and names that an operator has accepted on a node.
type bypassSearch struct{ accepted []string }

func (s bypassSearch) isHarmless(c store.Connection) bool {
	host, _, _ := net.SplitHostPort(c.Addr)
	return strings.HasPrefix(c.Name, store.ClientPrefix) || c.Replication || slices.Contains(s.accepted, host) || slices.Contains(s.accepted, c.Name)
}

func (s bypassSearch) addrs(connections []store.Connection, match func(store.Connection) bool) (addrs []string) {
	for _, c := range connections {
		if !s.isHarmless(c) && match(c) {
			addrs = append(addrs, c.Addr)
		}
	}
	slices.Sort(addrs)
	return slices.Compact(addrs)
}

func (r BypassRule) isActive(c store.Connection) bool {
	return usesKeys(c.Command) && (c.Blocked || c.Idle < r.Quiet)
}

// mayBeTwemproxy matches what twemproxy can have sent: nothing, a login, or a command with a key. It never names itself.
func (r BypassRule) mayBeTwemproxy(c store.Connection) bool {
	spec := specOf(c.Command)
	return r.Twemproxy && c.Name == "" && c.Library == "" && !strings.Contains(c.Command, "|") &&
		(spec != nil && spec.Keyed() || slices.Contains([]string{"NULL", "auth", "select"}, c.Command))
}

// inspections are the commands with which exporters and redis-cli --bigkeys look at keys without reading them.
var inspections = []string{
	"type", "exists", "ttl", "pttl", "expiretime", "pexpiretime", "strlen", "llen", "hlen", "scard", "zcard", "xlen",
	"memory", "object", "xinfo", "ft._list", "ft.info", "ts.info",
}

// usesKeys takes a command's name as CLIENT LIST gives it.
func usesKeys(name string) bool {
	parent, _, _ := strings.Cut(name, "|")
	if slices.Contains(inspections, strings.ToLower(parent)) {
		return false
	}
	if spec := specOf(name); spec != nil {
		return spec.Keyed() || name == "multi" || name == "exec"
	}
	return strings.Contains(name, ".") // a module's
}

func specOf(name string) *command.Spec {
	parent, sub, _ := strings.Cut(name, "|")
	return command.Lookup([][]byte{[]byte(parent), []byte(sub)})
}

// monitorKeyUsers returns the addresses of the clients that use keys while MONITOR runs.
func monitorKeyUsers(ctx context.Context, server store.Server, longest time.Duration) (map[string]bool, error) {
	users, own := map[string]bool{}, map[string]bool{}
	if longest <= 0 {
		return users, nil
	}
	database, shared := store.DatabaseOf(server)
	err := server.Monitor(ctx, longest, func(stream io.Reader, stop func()) error {
		lines := monitor.NewReader(stream)
		lines.Unknown = func(args [][]byte) *command.Spec { return &command.Spec{Name: string(args[0])} }
		for size := 0; ; {
			line, err := lines.Next()
			reply, isReply := errors.AsType[monitor.Reply](err)
			switch {
			case reply == "RESET":
				return nil
			case isReply && reply != "OK", lines.Lines > maxMonitorCommands, size > maxMonitorBytes:
				stop()
			}
			if isReply || errors.As(err, new(monitor.Malformed)) {
				continue
			}
			if err != nil {
				return err
			}
			size += line.Size
			switch {
			case line.Scripted(), shared && line.Database != database:
			// One of Foreshard's connections that is too short to be listed begins by reading the marker.
			case slices.ContainsFunc(line.Keys, func(key monitor.Key) bool { return store.IsOwn(string(key.Name)) }):
				own[string(line.Client)] = true
				delete(users, string(line.Client))
			case !own[string(line.Client)] && usesKeys(line.Spec.Name):
				users[string(line.Client)] = true
			}
		}
	})
	return users, err
}

// AcceptClients takes an operator's word that clients from these hosts, or with these names, need none of the fleet's
// keys. It replaces the node's earlier list.
func AcceptClients(ctx context.Context, conn store.Store, clients []string) error {
	return conn.Grant(ctx, store.Token{Name: acceptedClientsName, Value: strings.Join(clients, " ")})
}
