package release

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

const reportedKey = "reported-by-the-service"

func TestReleasedRoutersWorkBesideTodaysStages(t *testing.T) {
	eachRelease(t, func(t *testing.T, released build) {
		next, program, f, broker := today(t), released.probe(t, "service"), newRing(t), testenv.EmbeddedKafka(t)
		// No event is late, however busy the machine.
		stages := f.startStages(next, broker, "--lateness 2m", "")
		planner, proxy := stages["planner"], f.startProxy(released, broker, "")
		tr := f.startTraffic(planner.placement())
		s := startService(tr, program, broker)
		source, target := f.names[0], f.names[1]

		s.awaitWritesOn(source)
		id := planner.move(tr.many, target)
		planner.awaitSwitch(id)
		s.awaitWritesOn(target)
		planner.rollBack(id)
		s.awaitWritesOn(source)
		planner.cancelMove(tr.many, target)
		planner.complete(planner.move(tr.many, target))
		s.awaitWritesOn(target)
		planner.joinAndLeave()
		tr.awaitWrites(tr.many)
		testenv.Eventually(t, func() error {
			hot := fetch[struct{ Keys []struct{ Key string } }](planner, "/v1/hot?all=true")
			if !slices.Contains(hot.Keys, struct{ Key string }{reportedKey}) {
				return errors.New("the key that the service reports is not among the most used")
			}
			return nil
		})

		tr.stop()
		increments := s.stop()
		check(t, tr.verify(planner.placement()))
		if tr.failure != nil {
			t.Errorf("a client of the released proxy saw an error: %v", tr.failure)
		}
		if killed := stages["migrator"].metric("foreshard_migrator_killed_connections_total"); killed > 0 {
			t.Errorf("%v connections were killed because a released router did not notice a freeze", killed)
		}
		proxy.stop()
		// Each increment is one event from the router, and one from the service's own producer.
		sent := tr.commands + 2*increments
		testenv.Eventually(t, func() error {
			if counted := stages["analyzer"].metric("foreshard_analyzer_events_total"); counted != float64(sent) {
				return fmt.Errorf("today's analyzer has counted %v of %d events", counted, sent)
			}
			return nil
		})
		records := controlRecords(t, broker)
		check(t, foldsAlike(t, released, records))
		t.Logf("%d commands through the proxy, %d through the router, %d control records", tr.commands, increments, len(records))
	})
}

// A service is testdata/service. Its counters are in the slots of the traffic's many.
type service struct {
	*testenv.Process
	traffic *traffic
	keys    []string
}

func startService(tr *traffic, program, broker string) *service {
	s := &service{traffic: tr}
	for tag := range hashTags {
		if key := fmt.Sprintf("{%d}:counter", tag); tr.many.Contains(tr.space.Slot([]byte(key))) {
			s.keys = append(s.keys, key)
		}
	}
	s.Process = testenv.Start(tr.t, program, append([]string{broker, reportedKey}, s.keys...)...)
	return s
}

// awaitWritesOn waits until a server has run the service's commands for all its keys, and the proxy's client has written too.
// A migrator sends no INCR, so the server's count of them is the service's alone.
func (s *service) awaitWritesOn(node string) {
	t := s.traffic.t
	t.Helper()
	increments := func() (calls int) {
		_, rest, _ := strings.Cut(s.traffic.servers[node].Must("INFO", "commandstats"), "cmdstat_incr:calls=")
		_, _ = fmt.Sscanf(rest, "%d", &calls) // zero until the first
		return calls
	}
	want := increments() + len(s.keys)
	testenv.Eventually(t, func() error {
		if s.Exited() {
			t.Fatal("the service has ended")
		}
		if increments() < want {
			return fmt.Errorf("the service does not write to node %s", node)
		}
		return nil
	})
	s.traffic.awaitWrites(s.traffic.many)
}

// stop ends the service, and adds its counters to the keys that the stopped traffic verifies.
func (s *service) stop() (increments int) {
	t := s.traffic.t
	t.Helper()
	s.Signal(syscall.SIGTERM)
	var counts map[string]int
	if s.Wait() != 0 || json.Unmarshal([]byte(s.Output()), &counts) != nil {
		t.Fatal("the service has failed")
	}
	for key, count := range counts {
		s.traffic.may[key] = []string{strconv.Itoa(count)}
		increments += count
	}
	return increments
}
