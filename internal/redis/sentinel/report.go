// Package sentinel follows the failovers of nodes that Redis Sentinel watches. Every process asks the Sentinels itself, so
// that it leaves an old primary at once, and appends what it has learned to the control log, so that all agree.
package sentinel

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

const (
	connectionName = store.ClientPrefix + "-sentinel"
	// askTimeout is short, as Sentinel's client specification asks, since other Sentinels may answer.
	askTimeout = 2 * time.Second
)

// A Primary is a server that Sentinel has chosen. Of two, the later has the higher ConfigEpoch.
type Primary struct {
	Addr        string
	ConfigEpoch int64
}

func primaryOf(node control.Node) Primary { return Primary{node.Addr, node.Sentinel.ConfigEpoch} }

// A Report is what one Sentinel says of a service.
type Report struct {
	Sentinel string
	// Err is why it says nothing.
	Err error
	Primary
	// Quorate is set if it reaches enough Sentinels for a failover, and so would hear of one.
	Quorate bool
	// Promoting is set while it leads a failover, from just before the promotion until it has seen that.
	Promoting bool
	Replicas  int64

	asked time.Time
}

func byConfigEpoch(a, b Report) int { return cmp.Compare(a.ConfigEpoch, b.ConfigEpoch) }

// ask takes the address from GET-MASTER-ADDR-BY-NAME, since MASTER names the old primary until every replica
// is reconfigured. The epoch is read first, so that a new one never comes with the old address.
func ask(ctx context.Context, server store.Server, addr, service string) Report {
	r := Report{Sentinel: addr, Quorate: true, asked: time.Now()}
	commands := [][]string{{"SENTINEL", "MASTER", service}, {"SENTINEL", "GET-MASTER-ADDR-BY-NAME", service}, {"SENTINEL", "CKQUORUM", service}}
	var known, unknown bool
	err := server.Each(ctx, commands, func(i int, reply resp.Value) {
		switch parts := reply.Elements(); {
		case i == 0:
			known = true
			r.ConfigEpoch, r.Replicas = field(reply, "config-epoch").Int(), field(reply, "num-slaves").Int()
			r.Promoting = slices.Contains([]string{"select_slave", "send_slaveof_noone", "wait_promotion"}, field(reply, "failover-state").Text())
		case i == 1 && len(parts) == 2:
			r.Addr = net.JoinHostPort(parts[0].Text(), parts[1].Text())
		case i == 1:
			unknown = true
		}
	})
	refusal, refused := errors.AsType[resp.Error](err)
	switch {
	case unknown:
		r.Err = fmt.Errorf("the Sentinel at %s has no service named %q", addr, service)
	case !known && errors.Is(err, store.ErrUnsupported):
		r.Err = fmt.Errorf("%s is not a Sentinel, or does not allow SENTINEL MASTER: %w", addr, err)
	case !known || r.Addr == "" || err != nil && !refused:
		r.Err = cmp.Or(err, fmt.Errorf("%s does not answer as a Sentinel does", addr))
	case refusal.Code() == "NOQUORUM": // a user who may not ask is taken to have a quorum
		r.Quorate = false
	}
	return r
}

// field returns a value from a list of names and values, or nil.
func field(pairs resp.Value, name string) resp.Value {
	for rest := pairs.Elements(); len(rest) >= 2; rest = rest[2:] {
		if rest[0].Text() == name {
			return rest[1]
		}
	}
	return nil
}

// AskAll returns a report from each of the Sentinels that a node lists.
func AskAll(ctx context.Context, sentinels store.ServerDialer, service control.Sentinel) []Report {
	ctx, cancel := context.WithTimeoutCause(ctx, askTimeout, store.ErrNoAnswer)
	defer cancel()
	reports := make([]Report, len(service.List()))
	var asking sync.WaitGroup
	for i, addr := range service.List() {
		asking.Go(func() {
			server, err := sentinels.Connect(ctx, addr, connectionName)
			if err != nil {
				reports[i] = Report{Sentinel: addr, Err: err}
				return
			}
			defer server.Close()
			reports[i] = ask(ctx, server, addr, service.Service)
		})
	}
	asking.Wait()
	return reports
}

// Newest returns the report with the highest configuration epoch. If no Sentinel has answered, the error has every cause.
func Newest(reports []Report) (Report, error) {
	var causes []string
	answers := slices.DeleteFunc(slices.Clone(reports), func(r Report) bool {
		if r.Err != nil {
			causes = append(causes, r.Err.Error())
		}
		return r.Err != nil
	})
	if len(answers) == 0 {
		return Report{}, fmt.Errorf("no Sentinel names its primary: %s", strings.Join(causes, "; "))
	}
	return slices.MaxFunc(answers, byConfigEpoch), nil
}

// Locate fills in the address of each node that is given as a service. The caller checks that server's role.
func Locate(ctx context.Context, sentinels store.ServerDialer, nodes []control.Node) error {
	failures := make([]error, len(nodes))
	var asking sync.WaitGroup
	for i := range nodes {
		node := &nodes[i]
		if node.Sentinel.IsZero() {
			continue
		}
		asking.Go(func() {
			newest, err := Newest(AskAll(ctx, sentinels, node.Sentinel))
			if err != nil {
				failures[i] = fmt.Errorf("node %s: %w", node.Name, err)
			}
			node.Addr, node.Sentinel.ConfigEpoch = newest.Addr, newest.ConfigEpoch
		})
	}
	asking.Wait()
	return cmp.Or(failures...)
}
