package server

import (
	"context"
	"maps"
	"strings"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// INFO waits this long for a node, and longer the first time, when there are no earlier figures. Clients call it as
// they connect, which a hung node must not stop.
const nodeInfoWait, firstNodeInfoWait = 200 * time.Millisecond, time.Second

var nodeInfoFrame = resp.AppendCommand(nil, "INFO", "memory", "stats", "cpu")

// nodeInfos has the latest INFO of each node. Clients that ask at the same time share one reading.
type nodeInfos struct {
	mu     sync.Mutex
	byNode map[string]*nodeInfo
}

type nodeInfo struct {
	// fields is never changed, only replaced. It is nil until the node has answered.
	fields map[string]string
	// reading ends when the node answers, or has been waited for long enough. It is nil while the node is not being asked.
	reading context.Context
}

// readNodeInfos returns the fields of each node that has ever answered, and how many did not answer this time.
func (p *Proxy) readNodeInfos(state *control.State) (nodes []map[string]string, silent int) {
	infos := &p.nodeInfos
	var readings []context.Context
	infos.mu.Lock()
	if infos.byNode == nil {
		infos.byNode = map[string]*nodeInfo{}
	}
	maps.DeleteFunc(infos.byNode, func(name string, _ *nodeInfo) bool { return state.NodeIndex(name) < 0 })
	asked := make([]*nodeInfo, len(state.Nodes))
	for i, node := range state.Nodes {
		wait := nodeInfoWait
		if infos.byNode[node.Name] == nil {
			infos.byNode[node.Name], wait = &nodeInfo{}, firstNodeInfoWait
		}
		asked[i] = infos.byNode[node.Name]
		if asked[i].reading == nil {
			p.startReading(node, asked[i], wait)
		}
		readings = append(readings, asked[i].reading)
	}
	infos.mu.Unlock()

	for _, reading := range readings {
		<-reading.Done()
		if context.Cause(reading) != context.Canceled { //nolint:errorlint // only success leaves this very value
			silent++
		}
	}
	infos.mu.Lock()
	defer infos.mu.Unlock()
	for _, info := range asked {
		if info.fields != nil {
			nodes = append(nodes, info.fields)
		}
	}
	return nodes, silent
}

func (p *Proxy) startReading(node control.Node, info *nodeInfo, wait time.Duration) {
	limited, cancel := context.WithTimeout(context.Background(), wait)
	reading, finish := context.WithCancelCause(limited)
	info.reading = reading
	p.background.Go(func() {
		defer cancel()
		sender := p.router.Sender(store.RESP2)
		caller := &nodeCaller{proxy: p, sender: sender, beforeWaiting: sender.Flush}
		r := caller.askEach([]control.Node{node}, nodeInfoFrame)[node.Name]
		p.nodeInfos.mu.Lock()
		defer p.nodeInfos.mu.Unlock()
		if r.err == nil {
			info.fields = infoFields(r.reply)
		}
		info.reading = nil
		finish(r.err)
	})
}

func infoFields(reply resp.Value) map[string]string {
	fields := map[string]string{}
	for line := range strings.Lines(reply.Text()) {
		if name, value, isField := strings.Cut(strings.TrimSpace(line), ":"); isField {
			fields[name] = value
		}
	}
	return fields
}
