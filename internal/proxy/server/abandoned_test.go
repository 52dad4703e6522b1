package server_test

import (
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/test/must"

	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// A client that gives up on a held write may change the key on a new connection. When the freeze ends the two would race.
func TestAWriteThatIsAbandonedInAFreezeNeverRuns(t *testing.T) {
	f := newFleet(t)
	inProcess := server.Start(server.World{Name: "router", Control: f.log, Nodes: f.nodes, Events: &eventLog{}, Now: time.Now, Log: testenv.Logger(t)})
	key := f.keyOn("a")
	var later *client
	f.freeze(f.slotsOf("a"), "b", func(string) {
		remote := f.dial().send("SET %s old", key)
		must.Get(0, remote.Conn.(*net.TCPConn).CloseWrite())
		remote.gets("TRYAGAIN the command did not run: the client hung up while its slot was frozen")

		local := must.Get(inProcess.Dial())
		must.Get(fmt.Fprintf(local, "SET %s old\r\n", key))
		must.Get(0, local.Close())
		later = f.dial().send("GET %s", key)
	})
	later.reply()
	inProcess.Close() // which waits for its clients' commands
	f.dial().send("EXISTS %s", key).gets("0")
}
