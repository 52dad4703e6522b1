package twemproxy

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/pkg/ring"
)

// memcachedPort is left out of a server's name, as libmemcached does.
const memcachedPort = "11211"

func (p *Pool) readServers(list entry) error {
	if list.value.Kind != yaml.SequenceNode || len(list.value.Content) > ring.MaxNodes {
		return fmt.Errorf("line %d: servers needs a list of up to %d lines such as \"- 10.0.0.1:6379:1\"", list.line, ring.MaxNodes)
	}
	for _, item := range list.value.Content {
		server, addr, err := parseServer(cmp.Or(item.Alias, item).Value)
		if err == nil && slices.ContainsFunc(p.Hashing.Servers, func(other ring.PoolServer) bool { return other.Name == server.Name }) {
			err = fmt.Errorf("two servers are named %q", server.Name)
		}
		if err != nil {
			return fmt.Errorf("line %d: %w", item.Line, err)
		}
		// Pools that were sharded ahead of need list one address under several names.
		at := slices.IndexFunc(p.Nodes, func(n control.Node) bool { return n.Addr == addr })
		if at < 0 {
			at, p.Nodes = len(p.Nodes), append(p.Nodes, control.Node{Name: p.nodeName(server.Name), Addr: addr})
		}
		server.Node = p.Nodes[at].Name
		p.Nodes[at].Weight += float64(server.Weight)
		p.Hashing.Servers = append(p.Hashing.Servers, server)
	}
	p.scaleWeights()
	return nil
}

// parseServer reads "HOST:PORT:WEIGHT NAME" from its end, as twemproxy does. The name is optional.
func parseServer(text string) (server ring.PoolServer, addr string, _ error) {
	if strings.Contains(text, "redis_auth") {
		return server, "", errors.New("redis_auth is indented as if it were part of a server")
	}
	rest, name := cutLast(text, " ")
	hostPort, weightText := cutLast(rest, ":")
	host, port := cutLast(hostPort, ":")
	weight, err := strconv.ParseUint(weightText, 10, 31)
	switch {
	case strings.HasPrefix(text, "/"):
		return server, "", fmt.Errorf("server %.80q is a Unix socket, and Foreshard reaches nodes by TCP. In a copy of the file, "+
			"write it as \"HOST:PORT:%s %s\", with the quotes: that name keeps its keys in place", text, weightText, cmp.Or(name, hostPort+":"))
	case err != nil || weight == 0 || host == "" || strings.Contains(host, " ") || !isPort(port):
		return server, "", fmt.Errorf("server %.80q is not HOST:PORT:WEIGHT with a weight of 1 or more, which one space and a name may follow", text)
	case name == "" && strings.TrimLeft(port, "0") == memcachedPort:
		name = host
	}
	return ring.PoolServer{Name: cmp.Or(name, hostPort), Weight: uint32(weight)}, joinHostPort(host, port), nil
}

var notInNodeName = regexp.MustCompile(`[^A-Za-z0-9._:-]+`)

// nodeName returns the server's name, or if a node cannot have that, a similar one.
func (p *Pool) nodeName(server string) string {
	const longest = 120
	base := cmp.Or(strings.TrimLeft(notInNodeName.ReplaceAllString(server, "-"), "._:-"), "server")
	base = base[:min(len(base), longest)]
	name := base
	for n := 2; slices.ContainsFunc(p.Nodes, func(other control.Node) bool { return other.Name == name }); n++ {
		name = fmt.Sprint(base, "-", n)
	}
	return name
}

// scaleWeights gives the lightest node the weight 1, which is that of a node that joins later, if the heaviest then fits.
func (p *Pool) scaleWeights() {
	if len(p.Nodes) == 0 {
		return
	}
	byWeight := func(a, b control.Node) int { return cmp.Compare(a.Weight, b.Weight) }
	unit := max(slices.MinFunc(p.Nodes, byWeight).Weight, slices.MaxFunc(p.Nodes, byWeight).Weight/ring.MaxWeight)
	for i := range p.Nodes {
		p.Nodes[i].Weight = min(p.Nodes[i].Weight/unit, ring.MaxWeight)
	}
}

// ServerLines returns the entries of servers with which twemproxy finds a fleet's keys at their nodes' present addresses.
func ServerLines(state *control.State) (lines []string) {
	for _, server := range state.Pool().Servers {
		node, _ := state.Node(server.Node)
		host, port, _ := net.SplitHostPort(node.Addr) // the fold has checked it
		lines = append(lines, fmt.Sprintf("%s:%s:%d %s", host, port, server.Weight, server.Name))
	}
	return lines
}

// Differs says how the pool would place keys otherwise than the fleet does, or is nil.
func (p *Pool) Differs(state *control.State) error {
	has := state.Pool()
	if has == nil {
		return fmt.Errorf("the fleet exists, and was not created from a twemproxy pool: pool %q needs its own --data-dir or --fleet", p.Name)
	}
	servers := func(t *ring.Twemproxy) (texts []string) {
		for _, server := range t.Servers {
			texts = append(texts, fmt.Sprintf("%s with weight %d", server.Name, server.Weight))
		}
		return texts
	}
	firstMissing := func(these, from []string) string {
		return append(slices.DeleteFunc(these, func(text string) bool { return slices.Contains(from, text) }), "")[0]
	}
	database := p.Database
	if p.MayUseDatabase0() && state.Database == 0 {
		database = 0
	}
	for _, setting := range [][3]string{
		{"hash", p.Hashing.Hash, has.Hash}, {"distribution", p.Hashing.Distribution, has.Distribution}, {"hash_tag", p.Hashing.HashTag, has.HashTag},
		{"redis_db", strconv.Itoa(database), strconv.Itoa(state.Database)},
		{"server", firstMissing(servers(&p.Hashing), servers(has)), firstMissing(servers(has), servers(&p.Hashing))},
	} {
		if setting[1] != setting[2] {
			return fmt.Errorf("pool %q has %s %q where the fleet was created with %q, so the two place keys differently. "+
				"Undo the change, or leave out --twemproxy: `foreshard node` adds and removes nodes", p.Name, setting[0], setting[1], setting[2])
		}
	}
	return nil
}
