package preflight

import (
	"fmt"
	"net"
	"slices"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestWhichIdleConnectionsMayBeTwemproxy(t *testing.T) {
	t.Parallel()
	redistest.EachServer(t, func(t *testing.T, starter redistest.Starter) {
		primary, _ := redistest.Replicated(t, starter)
		redistest.StartSentinel(t, primary.Addr, "", 1).AwaitReplica()
		var want []string
		for commands, counts := range map[string]bool{
			"": true, "SELECT 0": true, "GET k": true, "EXISTS k": true,
			"PING": false, "INFO": false, "COMMAND DOCS get": false, "SCAN 0": false, "CLIENT SETNAME app\r\nGET k": false,
		} {
			conn := must.Get(net.Dial("tcp", primary.Addr))
			defer conn.Close()
			must.Get(fmt.Fprintf(conn, "%s\r\n", commands))
			if counts {
				want = append(want, conn.LocalAddr().String())
			}
		}
		slices.Sort(want)
		node := control.Node{Name: "a", Addr: primary.Addr}
		testenv.Eventually(t, func() error {
			if found := must.Get(FindBypassers(t.Context(), dialer, node, BypassRule{Twemproxy: true})); !slices.Equal(found.Addrs, want) {
				return fmt.Errorf("found %q, want %q", found.Addrs, want)
			}
			return nil
		})
		if found := must.Get(FindBypassers(t.Context(), dialer, node, BypassRule{})); len(found.Addrs) > 0 {
			t.Errorf("in another fleet, found %q", found.Addrs)
		}
	})
}
