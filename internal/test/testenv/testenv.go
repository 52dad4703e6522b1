// Package testenv gives tests real servers, child processes, ports, data sets and golden files.
package testenv

import (
	"bytes"
	"cmp"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	gocmp "github.com/google/go-cmp/cmp"
)

// WaitTimeout is how long a test waits for something that should happen. It is sized for a busy machine under the
// race detector; a passing test never reaches it.
const WaitTimeout = 90 * time.Second

// Root returns the directory of the repository.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..", "..")
}

var usedPorts sync.Map

// FreePort returns a loopback port that nothing listens on, and that no other running test has been given.
func FreePort(t testing.TB) int {
	t.Helper()
	// The ports lie below the range from which the kernel numbers outgoing connections, so none of
	// those takes the port before its server starts, or while that restarts.
	const first, count = 10000, 22000
	for range 1000 {
		port := first + rand.IntN(count)
		if _, taken := usedPorts.LoadOrStore(port, true); taken {
			continue
		}
		// Holding the UDP port of the same number tells other packages' tests that this one is taken.
		claim, err := net.ListenPacket("udp", loopback(port))
		if err != nil {
			continue
		}
		t.Cleanup(func() { claim.Close() })
		if listener, err := net.Listen("tcp", loopback(port)); err == nil {
			listener.Close()
			return port
		}
	}
	t.Fatal("no free port on loopback")
	return 0
}

// FreeAddr returns the HOST:PORT of a FreePort.
func FreeAddr(t testing.TB) string {
	t.Helper()
	return loopback(FreePort(t))
}

func loopback(port int) string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(port)) }

// Data returns the path of a public data set such as "load/hangzhou.csv.gz", or skips the test without it.
func Data(t testing.TB, name string) string {
	t.Helper()
	path := filepath.Join(cmp.Or(os.Getenv("FORESHARD_DATA"), filepath.Join(Root(), "..", "shared", "data")), name)
	if _, err := os.Stat(path); err != nil {
		t.Skipf("data set %s is missing: set FORESHARD_DATA to the directory that holds it", name)
	}
	return path
}

// Eventually waits until check returns nil, and fails the test with check's last error if it never does.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	deadline := time.Now().Add(WaitTimeout)
	for pause := time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %s: %v", WaitTimeout, err)
		}
		time.Sleep(pause)
	}
}

// Golden compares got with testdata/name. With UPDATE_GOLDEN=1 it writes the file instead.
func Golden(t testing.TB, name string, got []byte) {
	t.Helper()
	path := filepath.Join("testdata", name)
	if os.Getenv("UPDATE_GOLDEN") != "" {
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, got, 0o644)); err != nil {
			t.Fatal(err)
		}
	}
	want, err := os.ReadFile(path)
	if err != nil {
		t.Fatalf("%v (UPDATE_GOLDEN=1 writes it)", err)
	}
	if !bytes.Equal(got, want) {
		t.Errorf("%s differs (UPDATE_GOLDEN=1 rewrites it):\n%s", path, gocmp.Diff(string(want), string(got)))
	}
}

// Logger returns a logger that writes to the test's output. Nothing may log to it after the test has ended.
func Logger(t testing.TB) *slog.Logger {
	return slog.New(slog.NewTextHandler(t.Output(), nil))
}

// skipMissing skips a test whose server is not installed. In CI with FORESHARD_TEST_SERVERS set, it fails the
// test.
func skipMissing(t testing.TB, server string) {
	t.Helper()
	if os.Getenv("CI") == "true" && os.Getenv("FORESHARD_TEST_SERVERS") != "" {
		t.Fatalf("%s is not installed, and CI must test against it: see scripts/fetch-servers", server)
	}
	t.Skipf("%s is not installed: `make test` fetches it", server)
}

// WantError fails the test unless err has all the parts in its text.
func WantError(t testing.TB, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got error %v, want one with %q", err, part)
		}
	}
}

// SkipIfShort skips a test that computes for long on one goroutine at a time. The run under the race detector has
// -short, and there such a test takes fifteen times as long and can find no race.
func SkipIfShort(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("takes long, and is left out with -short")
	}
}
