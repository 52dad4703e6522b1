package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func startRingFleetIn(t *testing.T, dataDir string) *ringFleet {
	s := &ringFleet{proxy: testenv.FreeAddr(t)}
	nodes, flags := startNodes(t, testenv.Redis, "a", "b")
	s.nodes, s.client = nodes, redistest.Connect(t, s.proxy)
	s.daemon = start(t, "foreshard run --grace 0s --interval 1s --session-timeout 2s"+longDeadlines+flags, "--proxy", s.proxy, "--data-dir", dataDir).awaitReady()
	s.client.Fill("k", storedKeys, 10)
	return s
}

// awaitNotReady uses the proxy until /ready gives the reason.
func (s *ringFleet) awaitNotReady(reason ...string) {
	s.t.Helper()
	testenv.Eventually(s.t, func() error {
		if err := s.client.Incr(s.t.Context(), "counter").Err(); err != nil {
			return err
		}
		if _, err := s.get("/ready"); err == nil || !containsAll(err.Error(), reason) {
			return errors.Join(fmt.Errorf("/ready does not say %q", reason), err)
		}
		return nil
	})
}

func TestSlotsMoveAndTheProxyStartsOnAFullDisk(t *testing.T) {
	disk := testenv.SmallDisk(t, 32<<20)
	dataDir, filler := filepath.Join(disk, "data"), filepath.Join(disk, "filler")
	s := startRingFleetIn(t, dataDir)
	testenv.FillDisk(t, filler)
	s.awaitNotReady(dataDir, "no space left")
	s.says("status", dataDir, "no space left")
	s.says("move --wait --slots 0-16383 --to b")
	s.checkAllKeys()

	s.Kill()
	testenv.FillDisk(t, filler)
	s.Restart()
	s.awaitNotReady(dataDir, "no space left")
	s.checkAllKeys()
	if !strings.Contains(s.Output(), "the disk of data directory "+dataDir) {
		t.Error("the log does not name the disk")
	}

	must.Get(0, os.Remove(filler))
	s.awaitReady().says("move --wait --slots 0-8191 --to a")
	s.checkAllKeys()
	s.stop()
}

func TestTheProxyOutlastsADiskThatTakesNoWrites(t *testing.T) {
	dataDir := t.TempDir()
	s := startRingFleetIn(t, dataDir)
	limit := func(bytes uint64) {
		must.Get(0, unix.Prlimit(s.Pid(), unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: bytes, Max: unix.RLIM_INFINITY}, nil))
	}
	limit(1)
	s.awaitNotReady(dataDir, "file too large")
	s.says("status", dataDir, "file too large")
	s.refuses("move --slots 0-16383 --to b", "nothing was changed", dataDir, "file too large")
	s.checkAllKeys()

	limit(unix.RLIM_INFINITY)
	s.awaitReady().says("move --wait --slots 0-16383 --to b")
	s.checkAllKeys()
	s.stop()
	s.Restart()
	s.awaitReady()
	s.checkAllKeys()
}
