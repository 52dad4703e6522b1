package server_test

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// expectOutput runs a program, which must succeed and print all of want.
func expectOutput(t *testing.T, input, setting string, command []string, want ...string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*testenv.WaitTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, testenv.Program(t, command[0]), command[1:]...)
	cmd.Stdin, cmd.Env = strings.NewReader(input), append(os.Environ(), setting)
	output, err := cmd.CombinedOutput()
	for _, text := range want {
		if err != nil || !strings.Contains(string(output), text) {
			t.Fatalf("%s (%v) does not say %q in:\n%s", command, err, text, output)
		}
	}
}

func TestRealClientsInTheirDefaultSettings(t *testing.T) {
	f := newFleet(t)
	_, port, _ := net.SplitHostPort(f.proxy(server.World{}))
	f.move(f.slotsOf("a")[:100], "b") // so that there are copies not to see
	library := func(t *testing.T, language string) string {
		return filepath.Join(testenv.Fetched(t, "clients"), language)
	}

	t.Run("redis-cli", func(t *testing.T) {
		cli := func(input, arguments string, want ...string) {
			expectOutput(t, input, "", strings.Fields("redis-cli -p "+port+" "+arguments), want...)
		}
		cli("SET cli:1 'a b'\nMGET cli:1 cli:2\nMULTI\nINCR cli:n\nEXEC\nMONITOR", "", "OK\na b\n\nOK\nQUEUED\n1\n", "does not support it")
		cli(strings.Repeat("INCR cli:piped\r\n", 5000), "--pipe", "errors: 0, replies: 5000")
		cli("", "-3 GET cli:piped", "5000")
		cli("", "--scan --pattern cli:p*", "cli:piped\n")
		cli("", "--bigkeys", "Sampled 3 keys")
	})
	t.Run("redis-benchmark", func(t *testing.T) {
		// It stops at the first error, and MSET is its last test.
		expectOutput(t, "", "", strings.Fields("redis-benchmark -q -n 200 -r 100 -p "+port), "PING_INLINE: ", "LRANGE_600 ", "MSET (10 keys): ")
	})
	t.Run("go-redis", func(t *testing.T) {
		client := redis.NewClient(&redis.Options{Addr: net.JoinHostPort("127.0.0.1", port)})
		defer client.Close()
		redistest.UseGoRedis(t, client)
	})
	t.Run("redis-py", func(t *testing.T) {
		expectOutput(t, "", fmt.Sprint("PYTHONPATH=", library(t, "python")), []string{"python3", "testdata/clients/redis_py.py", port}, "done")
	})
	t.Run("ioredis", func(t *testing.T) {
		expectOutput(t, "", fmt.Sprint("NODE_PATH=", library(t, "node/node_modules")), []string{"node", "testdata/clients/ioredis.js", port}, "done")
	})
	t.Run("Jedis and Lettuce", func(t *testing.T) {
		java := []string{"java", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "testdata/clients/JavaClients.java", port}
		expectOutput(t, "", fmt.Sprint("CLASSPATH=", library(t, "java/*")), java, "done")
	})
}
