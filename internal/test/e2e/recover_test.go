package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// backUp copies a running fleet's data directory as of one instant, as a snapshot of its volume would.
func backUp(d *daemon, dir string) string {
	d.t.Helper()
	backup := filepath.Join(d.t.TempDir(), "backup")
	d.Signal(syscall.SIGSTOP)
	defer d.Signal(syscall.SIGCONT)
	testenv.Eventually(d.t, func() error { // a file may still change until the signal has arrived
		if err := os.RemoveAll(backup); err != nil {
			return err
		}
		return os.CopyFS(backup, os.DirFS(dir))
	})
	return backup
}

func TestAnOldLostOrSecondLogIsRefusedAndRecovered(t *testing.T) {
	t.Parallel()
	nodes, flags := startNodes(t, redistest.Durable, "a", "b")
	proxy, dir := testenv.FreeAddr(t), t.TempDir()
	line := "foreshard run --grace 0s --proxy " + proxy + longDeadlines
	startOn := func(dir, more string) *ringFleet {
		return &ringFleet{daemon: start(t, line+more, "--data-dir", dir).awaitReady(), client: redistest.Connect(t, proxy)}
	}
	refused := func(dir string, want ...string) {
		t.Helper()
		fails(t, "foreshard run --http 127.0.0.1:0 --proxy 127.0.0.1:0 --data-dir "+dir+flags, want...)
	}
	s := startOn(dir, flags+" --keys-per-second 300")
	refused(t.TempDir(), "belongs to a fleet", "foreshard recover")
	s.client.Fill("k", storedKeys, 10)
	fails(t, "foreshard recover --yes"+flags, "are using the nodes", "nothing was changed")
	atRest := backUp(s.daemon, dir)
	s.says("move --slots 0-16383 --to b")
	s.awaitSaying("status", "copying")
	inMidMove := backUp(s.daemon, dir)
	testenv.Eventually(t, func() error {
		if left := nodes[0].client.AllKeys(); len(left) > 0 {
			return fmt.Errorf("a has %d keys", len(left))
		}
		return nil
	})
	s.stop()

	for _, n := range nodes {
		n.Restart()
	}
	refused(atRest, "the control log is behind node", "foreshard recover")
	refused(inMidMove, "the control log is behind node")
	fails(t, "foreshard recover --data-dir "+inMidMove, "not confirmed", "slots are on another node")
	refused(inMidMove, "the control log is behind node")

	for _, c := range []struct{ dir, flags, to string }{{inMidMove, "", "a"}, {t.TempDir(), " --node b=" + nodes[1].Addr, "b"}} {
		if stdout, stderr, code := run(t, "yes\n", "foreshard recover --data-dir "+c.dir+c.flags); code != 0 {
			t.Fatal(stdout, stderr)
		}
		refused(dir, "the control log is behind node")
		s = startOn(c.dir, "")
		s.checkAllKeys()
		s.says("history", "recover")
		s.says("doctor")
		s.says("move --wait --slots 0-8191 --to " + c.to)
		s.checkAllKeys()
		s.stop()
	}
}

func TestOfTwoCopiesOfALogOnlyOneGoesOn(t *testing.T) {
	t.Parallel()
	_, flags := startNodes(t, testenv.Redis, "a", "b")
	dir, proxies := t.TempDir(), []string{testenv.FreeAddr(t), testenv.FreeAddr(t)}
	line := "foreshard run --grace 0s --shadow 0s --freeze-timeout 60s" + flags
	first := &ringFleet{daemon: start(t, line, "--data-dir", dir, "--proxy", proxies[0]).awaitReady(), client: redistest.Connect(t, proxies[0])}
	first.client.Fill("k", storedKeys, 10)
	second := &ringFleet{daemon: start(t, line, "--data-dir", backUp(first.daemon, dir), "--proxy", proxies[1]).awaitReady(), client: redistest.Connect(t, proxies[1])}
	second.checkAllKeys()

	first.says("move --wait --slots 0-16383 --to b")
	second.refuses("move --wait --slots 0-16383 --to a")
	second.refuses("doctor")
	testenv.Eventually(t, func() error {
		var served error
		for i := range 20 { // which are on both nodes, in the second's placement
			if second.client.Get(t.Context(), fmt.Sprint("k", i)).Err() == nil {
				served = fmt.Errorf("the second proxy still serves k%d", i)
			}
		}
		return served
	})
	testenv.WantError(t, second.client.Set(t.Context(), "k0", "lost", 0).Err(), "did not run", "the control log is behind node")
	first.checkAllKeys()
}
