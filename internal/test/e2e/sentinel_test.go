package e2e

import (
	"errors"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// An operator meets a failover first without Sentinel's service, and then with it.
func TestFollowingSentinel(t *testing.T) {
	t.Parallel()
	first, second := redistest.Replicated(t, testenv.Redis)
	sentinel, plain := redistest.StartSentinel(t, first.Addr, "secret", 1), testenv.Redis(t)
	host, port, _ := strings.Cut(second.Addr, ":")
	service, proxy := "a="+redistest.ServiceName+"/sentinel="+testenv.FreeAddr(t)+"/sentinel="+sentinel.Addr, testenv.FreeAddr(t)
	fails(t, "foreshard run --http "+testenv.FreeAddr(t)+" --node "+service, "node a", "FORESHARD_SENTINEL_PASSWORD")
	d := start(t, "foreshard run --poll-interval 200ms --sentinel-password secret --node b="+plain.Addr+" --node "+service,
		"--proxy", proxy, "--data-dir", t.TempDir()).awaitReady()
	d.says("status", first.Addr+" (mymaster)")
	client := redistest.Connect(t, proxy)
	client.Fill("k", storedKeys, 10)

	d.says("node replace a=" + first.Addr)
	sentinel.FailOverTo(second)
	redistest.Connect(t, first.Addr).Must("REPLICAOF", host, port) // as Sentinel would after some seconds
	testenv.Eventually(t, func() error {
		if !strings.Contains(d.says("status"), "IS A REPLICA of "+second.Addr) || d.metric(`foreshard_ingest_node_is_replica{node="a"}`) != 1 {
			return errors.New("the replica goes unnoticed")
		}
		return nil
	})
	if findings, _, code := run(t, "", "foreshard doctor --server "+d.http); code != 1 || !strings.Contains(findings, "node replace a="+second.Addr) {
		t.Errorf("doctor exits with %d:\n%s", code, findings)
	}

	d.says("node replace "+service, "follows service")
	sentinel.FailOverTo(first)
	testenv.Eventually(t, func() error {
		if d.status().Nodes[1].Addr != first.Addr {
			return errors.New("the failover goes unnoticed")
		}
		return nil
	})
	if found := readable(t, client); found != storedKeys {
		t.Errorf("%d of %d keys are left", found, storedKeys)
	}
	d.says("history", "failover")
	if findings, _, _ := run(t, "", "foreshard doctor --sentinel-password secret --server "+d.http); !strings.Contains(findings, "1 of 2 Sentinels name "+first.Addr) {
		t.Errorf("doctor says:\n%s", findings)
	}
	sentinel.Kill()
	d.Restart()
	d.awaitReady()
	if strings.Contains(d.Output(), "secret") || strings.Contains(d.Output(), "ignoring a --node") {
		t.Error(d.Output())
	}
}
