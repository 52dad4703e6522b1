package server_test

import (
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestTheDocumentedUserIsEnoughForTheProxy(t *testing.T) {
	redistest.EachServer(t, func(t *testing.T, start redistest.Starter) {
		f := fleetOf(t, start, "a", "b")
		for name := range f.servers {
			f.dialNode(name).send("%s", redistest.DocumentedACLs("migration.md")[1]).gets("OK", "OK", "OK")
		}
		addr := f.proxy(server.World{Nodes: redisstore.NewDialer("foreshard-proxy", "PASSWORD", nil)})
		client := redis.NewClient(&redis.Options{Addr: addr, ReadTimeout: testenv.WaitTimeout})
		defer client.Close()
		redistest.UseGoRedis(t, client)
		dial(t, addr).send("DBSIZE\nTIME\nMULTI\nSELECT 0\nECHO x\nEXEC\nFCALL f 1 k").gets("8", "[…", "OK", "QUEUED", "QUEUED", "[OK x]", "ERR Function not found")
		for name := range f.servers {
			f.dialNode(name).send("ACL LOG").gets("[]")
		}
	})
}
