package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// surveyTimeout keeps one silent server from holding a survey up for long.
const surveyTimeout = 2 * time.Second

// A Surveyor keeps a connection to each server of a cluster. It is for one goroutine.
type Surveyor struct {
	Dialer store.ServerDialer
	// Name is that of its connections.
	Name string
	// Seeds are asked if none of the servers that the control log knows of answers.
	Seeds []string

	servers map[string]store.Server
	// failing servers are not asked while others say that they are.
	failing map[string]bool
}

// errOtherCluster is the failure to find any of the fleet's servers in a cluster that did answer.
var errOtherCluster = errors.New("it has none of this fleet's servers: for another cluster, use another --data-dir or --fleet")

// Survey asks every server of the fleet's cluster for its view. Before the fleet is created,
// that is the cluster of the seeds.
func (s *Surveyor) Survey(ctx context.Context, state *control.State) (*Survey, error) {
	r := s.newRound(state)
	var addrs []string
	for _, member := range r.known {
		addrs = append(addrs, member.Addr)
	}
	r.ask(ctx, addrs)
	if len(r.answers) == 0 {
		s.failing = nil
		r.ask(ctx, append(addrs, s.Seeds...))
	}
	if len(r.answers) == 0 {
		s.Close()
		return nil, r.failure(append(slices.Clone(s.Seeds), addrs...))
	}
	return r.complete(ctx), nil
}

// MarkFailing keeps the next survey from waiting for a server, unless the others say that it is well.
func (s *Surveyor) MarkFailing(addr string) {
	if s.failing == nil {
		s.failing = map[string]bool{}
	}
	s.failing[addr] = true
}

// Close ends the surveyor's connections. It can be used again.
func (s *Surveyor) Close() {
	for _, server := range s.servers {
		server.Close()
	}
	s.servers = nil
}

// A round is one survey in the making.
type round struct {
	*Surveyor
	known    []control.Member
	answers  []answer
	asked    []string
	failures map[string]error
}

func (s *Surveyor) newRound(state *control.State) *round {
	return &round{Surveyor: s, known: membersOf(state), failures: map[string]error{}}
}

func membersOf(state *control.State) []control.Member {
	members := slices.Clone(state.Replicas)
	for _, node := range state.Nodes {
		members = append(members, control.Member{ID: node.ID, Addr: node.Addr})
	}
	return members
}

// ask asks, side by side, those of the addresses that have not been.
func (r *round) ask(ctx context.Context, addrs []string) {
	ctx, cancel := context.WithTimeoutCause(ctx, surveyTimeout, errors.New("no answer in time"))
	defer cancel()
	answers := make([]answer, len(addrs))
	var asking sync.WaitGroup
	for i, addr := range addrs {
		if addr != "" && !r.failing[addr] && !slices.Contains(r.asked, addr) {
			r.asked, answers[i] = append(r.asked, addr), answer{addr: addr, server: r.servers[addr]}
			asking.Go(func() { r.askOne(ctx, &answers[i]) })
		}
	}
	asking.Wait()
	if r.servers == nil {
		r.servers = map[string]store.Server{}
	}
	for _, a := range answers {
		if a.view != nil {
			r.answers, r.servers[a.addr] = append(r.answers, a), a.server
		} else if a.err != nil {
			r.failures[a.addr] = a.err
			delete(r.servers, a.addr)
		}
	}
}

func (r *round) askOne(ctx context.Context, a *answer) {
	kept := a.server != nil
	if !kept {
		a.server, a.err = r.Dialer.Connect(ctx, a.addr, r.Name)
		if a.err != nil {
			return
		}
	}
	view, err := ReadView(ctx, a.server)
	if err != nil && kept && ctx.Err() == nil { // the server may have closed an idle connection
		a.server.Close()
		a.server = nil
		r.askOne(ctx, a)
		return
	}
	switch {
	case err != nil && strings.Contains(err.Error(), "cluster support disabled"):
		a.err = fmt.Errorf("%s is not part of a cluster: name standalone nodes with --node", a.addr)
	case err != nil:
		a.err = err
	case !view.hasSlots():
		// So says a server that was taken out of the cluster and reset, too, which keeps its id.
		a.err = fmt.Errorf("%s knows of no primary with slots: it has left its cluster, or that has yet to be created", a.addr)
	case view.hasNoneOf(r.known):
		a.err = fmt.Errorf("the cluster at %s: %w", a.addr, errOtherCluster)
	default:
		a.view = view
		return
	}
	a.server.Close()
}

func (r *round) failure(addrs []string) error {
	for _, addr := range addrs {
		if err := r.failures[addr]; err != nil {
			return err
		}
	}
	return errors.New("no server of the cluster is known")
}

// complete asks the servers that the first answers have named.
func (r *round) complete(ctx context.Context) *Survey {
	byHostname := r.usesHostnames(ctx)
	var addrs []string
	r.failing = map[string]bool{}
	for _, p := range merge(r.answers, byHostname).Peers {
		// A dead server's entry can have the address of a live one.
		others, shared := r.failing[p.Addr]
		r.failing[p.Addr] = p.Failing && p.View == nil && (others || !shared)
		if p.View == nil {
			addrs = append(addrs, p.Addr)
		}
	}
	r.ask(ctx, addrs)
	survey := merge(r.answers, byHostname)
	survey.dropReplaced()
	for _, p := range survey.Peers {
		if p.View == nil {
			p.Unreachable = cmp.Or(r.failures[p.Addr], fmt.Errorf("%s is failing", cmp.Or(p.Addr, p.ID)))
		}
	}
	for addr, server := range r.servers {
		if !slices.ContainsFunc(survey.Peers, func(p *Peer) bool { return p.Server == server }) {
			server.Close()
			delete(r.servers, addr)
		}
	}
	return survey
}

// usesHostnames reports whether servers are to be reached by the names that they announce: if
// one of them has been, or if the cluster tells its clients to.
func (r *round) usesHostnames(ctx context.Context) bool {
	var named *answer
	for i, a := range r.answers {
		if host, _, _ := net.SplitHostPort(a.addr); a.view.Self.Hostname == host {
			return true
		} else if a.view.Self.Hostname != "" {
			named = &r.answers[i]
		}
	}
	if named == nil {
		return false
	}
	shards, _ := named.server.Do(ctx, "CLUSTER", "SHARDS") // without it, addresses serve
	for _, shard := range shards.Elements() {
		for _, node := range Fields(shard)["nodes"].Elements() {
			if Fields(node)["endpoint"].Text() == named.view.Self.Hostname {
				return true
			}
		}
	}
	return false
}

// Fields reads a reply of names and values in turn.
func Fields(reply resp.Value) map[string]resp.Value {
	fields := map[string]resp.Value{}
	for elements := reply.Elements(); len(elements) >= 2; elements = elements[2:] {
		fields[elements[0].Text()] = elements[1]
	}
	return fields
}
