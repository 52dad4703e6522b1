package memstore

import (
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/redis/store/storetest"
)

func TestContract(t *testing.T) {
	storetest.Run(t, func(*testing.T) storetest.Node {
		node := NewNode("node:1", time.Now)
		return storetest.Node{Dialer: Fleet{"node:1": node}, Addr: "node:1", Flush: node.Flush, Restart: func() { node.Restart(true) }}
	})
}
