package operate

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// twoNodes returns a fleet in which a owns every slot, and what checks b.
func twoNodes(t *testing.T) (log *controltest.Log, a, b redistest.Client, check func(Auditor) (Report, error)) {
	owner, other := control.Node{Name: "a", Addr: testenv.Redis(t).Addr}, control.Node{Name: "b", Addr: testenv.Redis(t).Addr}
	log = controltest.NewLog(t, owner)
	log.Must(t, control.Record{Kind: control.KindAddNode, Node: &other})
	return log, redistest.Connect(t, owner.Addr), redistest.Connect(t, other.Addr), func(auditor Auditor) (Report, error) {
		auditor.Nodes = redisstore.NewDialer("", "", nil)
		if auditor.State == nil {
			auditor.State = log.Sync
		}
		return auditor.Check(t.Context(), other)
	}
}

func TestAdoptingOverwritesNothing(t *testing.T) {
	_, a, b, check := twoNodes(t)
	b.Fill("k", 700, 10)
	b.Script("SET expiring 1 PXAT 9999999999999\nHSET twin x 1 y 2\nSET rival b")
	a.Script("HSET twin y 2 x 1\nSET rival a")

	if report, err := check(Auditor{}); report.Misplaced != 703 || len(report.Examples) != keptExamples || len(b.AllKeys()) != 703 || err != nil {
		t.Fatalf("auditing: %+v, %v", report, err)
	}
	if report, err := check(Auditor{Adopt: true}); report.Fixed != 702 || !slices.Equal(report.Examples, []string{`"rival"`}) || err != nil {
		t.Fatalf("adopting: %+v, %v", report, err)
	}
	got := fmt.Sprintln(len(a.AllKeys()), b.AllKeys(), a.Must("GET", "rival"), b.Must("GET", "rival"), a.Must("PEXPIRETIME", "expiring"))
	if got != "703 [rival] a b 9999999999999\n" {
		t.Errorf("afterwards: %s", got)
	}

	b.Must("SET", "deleted on its owner", 1)
	if report, err := check(Auditor{Adopt: true, Discard: true}); report.Fixed != 2 || len(a.AllKeys()) != 703 || len(b.AllKeys()) != 0 || err != nil {
		t.Errorf("discarding: %+v, %v", report, err)
	}
}

func TestAdoptingStopsAtAFullOwner(t *testing.T) {
	_, a, b, check := twoNodes(t)
	a.Script("CONFIG SET maxmemory 4mb maxmemory-policy allkeys-lru")
	b.Fill("k", 100, 100000)
	_, err := check(Auditor{Adopt: true})
	if kept := len(a.AllKeys()) + len(b.AllKeys()); kept != 100 || err == nil || !strings.Contains(err.Error(), "out of memory") {
		t.Errorf("%d of 100 keys are left (%v)", kept, err)
	}
}

func TestAMoveThatBeginsDuringTheScanRaisesNoAlarm(t *testing.T) {
	log, _, b, check := twoNodes(t)
	stale := log.State()
	log.Must(t, control.Admit(control.Plan{ID: "p", Moves: []control.Transfer{{From: "a", To: "b", Slots: ring.Ranges{{First: 13937, Last: 13937}}}}}))
	log.Must(t, log.State().Move("p.1").Step(control.KindClaim))
	log.Must(t, log.State().Move("p.1").Step(control.KindCopy))
	b.Script("SET user:1 copy\nSET other stray")

	report, err := check(Auditor{State: func(context.Context) (state *control.State, _ error) {
		state, stale = stale, log.State()
		return state, nil
	}})
	if !slices.Equal(report.Examples, []string{`"other"`}) || err != nil {
		t.Errorf("%+v, %v", report, err)
	}
}
