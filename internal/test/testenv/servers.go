package testenv

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/kafka/embedded"
)

// Server is a real server on a loopback port.
type Server struct {
	*Process
	Addr string
	ping func(addr string) error
}

// Restart kills the server if it is running, starts it on the same port and directory, and waits until it answers.
func (s *Server) Restart() {
	s.t.Helper()
	s.Process.Restart()
	s.await()
}

func (s *Server) await() {
	s.t.Helper()
	Eventually(s.t, func() error {
		if s.Exited() {
			s.t.Fatalf("%s ended while starting", s.command[0])
		}
		return s.ping(s.Addr)
	})
}

// Redis starts a redis-server that saves nothing, unless args, such as "--appendonly", "yes", say otherwise.
func Redis(t testing.TB, args ...string) *Server {
	t.Helper()
	return startNode(t, "redis", args)
}

// Valkey is like [Redis], but starts valkey-server.
func Valkey(t testing.TB, args ...string) *Server {
	t.Helper()
	return startNode(t, "valkey", args)
}

// Redis8 is like [Redis], but starts Redis 8.2.
func Redis8(t testing.TB, args ...string) *Server {
	t.Helper()
	return startNode(t, "redis8", args)
}

// Modules returns the arguments with which a server loads modules: rejson, redisbloom, redisearch,
// or on Redis 8 redistimeseries.
func Modules(t testing.TB, names ...string) (args []string) {
	t.Helper()
	for _, name := range names {
		args = append(args, "--loadmodule", Fetched(t, "redis8/modules/"+name+".so"))
	}
	return args
}

// Program returns the path of a program such as redis-cli or valkey-server, or skips the test without it.
func Program(t testing.TB, name string) string {
	t.Helper()
	family, _, _ := strings.Cut(name, "-")
	for _, candidate := range []string{filepath.Join(Root(), ".servers", family, "bin", name), name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	skipMissing(t, name)
	return ""
}

// Fetched returns the path of something that scripts/fetch-servers fetches, or skips the test without it.
func Fetched(t testing.TB, name string) string {
	t.Helper()
	path := filepath.Join(Root(), ".servers", name)
	if _, err := os.Stat(path); err != nil {
		skipMissing(t, name)
	}
	return path
}

func startNode(t testing.TB, family string, args []string) *Server {
	t.Helper()
	program, port := Program(t, family+"-server"), FreePort(t)
	args = append([]string{"--bind", "127.0.0.1", "--port", strconv.Itoa(port), "--dir", t.TempDir(), "--save", ""}, args...)
	server := &Server{Process: Start(t, program, args...), Addr: loopback(port), ping: pingNode}
	server.await()
	return server
}

func pingNode(addr string) error {
	conn, err := net.DialTimeout("tcp", addr, time.Second)
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.SetDeadline(time.Now().Add(time.Second)); err != nil {
		return err
	}
	fmt.Fprint(conn, "PING\r\n")
	reply, err := bufio.NewReader(conn).ReadString('\n')
	if strings.HasPrefix(reply, "-LOADING") {
		return fmt.Errorf("%s is loading its data", addr)
	}
	return err
}

// Kafka starts a real Kafka broker. That takes seconds, so share one among subtests, each with its own Fleet.
func Kafka(t testing.TB) *Server {
	t.Helper()
	return startKafka(t, func(string, string) string { return "" })
}

// startKafka adds the properties to the broker's usual ones.
func startKafka(t testing.TB, properties func(addr, controller string) string) *Server {
	t.Helper()
	if testing.Short() {
		t.Skip("real Kafka is not started with -short")
	}
	if _, err := exec.LookPath("java"); err != nil {
		skipMissing(t, "Java, which Kafka needs,")
	}
	Fetched(t, "kafka/libs")
	dir, port, controller := t.TempDir(), FreePort(t), FreePort(t)
	if err := os.WriteFile(filepath.Join(dir, "extra.properties"), []byte(properties(loopback(port), loopback(controller))), 0o600); err != nil {
		t.Fatal(err)
	}
	process := Start(t, filepath.Join(Root(), "scripts", "kafka-server"), dir, strconv.Itoa(port), strconv.Itoa(controller))
	server := &Server{Process: process, Addr: loopback(port), ping: pingBroker}
	server.await()
	return server
}

func pingBroker(addr string) error { return pingKafka(kafka.Config{Brokers: []string{addr}}) }

func pingKafka(cfg kafka.Config) error {
	client, err := cfg.Client()
	if err != nil {
		return err
	}
	defer client.Close()
	return cfg.Ping(context.Background(), client)
}

// EmbeddedKafka starts the embedded broker, in memory, and returns its address.
func EmbeddedKafka(t testing.TB) string {
	t.Helper()
	broker, err := embedded.Start("")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(broker.Close)
	return broker.Addr()
}

var fleets atomic.Int64

// Fleet creates the topics of a new fleet on the broker at addr.
func Fleet(t testing.TB, addr string) kafka.Config {
	t.Helper()
	cfg := kafka.Config{Brokers: []string{addr}, Fleet: fmt.Sprint("test", fleets.Add(1))}
	if err := kafka.EnsureTopics(t.Context(), cfg); err != nil {
		t.Fatal(err)
	}
	return cfg
}

// EachBroker runs test against the embedded broker and then against real Kafka, given the broker's address.
func EachBroker(t *testing.T, test func(t *testing.T, addr string)) {
	t.Run("embedded", func(t *testing.T) { test(t, EmbeddedKafka(t)) })
	t.Run("kafka", func(t *testing.T) { test(t, Kafka(t).Addr) })
}
