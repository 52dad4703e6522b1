package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// longDeadlines keeps a busy machine from missing a move's deadlines, in tests that are not about them.
const longDeadlines = " --shadow 0s --fence-wait 30s --freeze-timeout 60s "

const storedKeys = 1000

// A ringFleet is `foreshard run` with keys in it.
type ringFleet struct {
	*daemon
	nodes  []node
	proxy  string
	client redistest.Client
}

func startRingFleet(t *testing.T, settings string, names ...string) *ringFleet {
	s := &ringFleet{proxy: testenv.FreeAddr(t)}
	nodes, flags := startNodes(t, testenv.Redis, names...)
	s.nodes, s.client = nodes, redistest.Connect(t, s.proxy)
	s.daemon = start(t, "foreshard run"+longDeadlines+settings+flags, "--proxy", s.proxy, "--data-dir", t.TempDir()).awaitReady()
	return s
}

// readable counts the stored keys that a client finds, and fails on one with another value.
func readable(t testing.TB, client redistest.Client) (found int) {
	t.Helper()
	for i := range storedKeys {
		switch got := client.Must("GET", fmt.Sprint("k", i)); got {
		case redistest.Value(i, 10):
			found++
		case "<nil>":
		default:
			t.Fatalf("k%d is %q", i, got)
		}
	}
	return found
}

func (s *ringFleet) checkAllKeys() {
	s.t.Helper()
	if found := readable(s.t, s.client); found != storedKeys {
		s.t.Fatalf("%d of %d keys are left", found, storedKeys)
	}
	s.says("audit")
}

func (d *daemon) plan(command string) (plan api.Plan) {
	d.t.Helper()
	if err := json.Unmarshal([]byte(d.says(command+" --json")), &plan); err != nil {
		d.t.Fatal(err)
	}
	return plan
}

func (d *daemon) awaitSaying(command, want string) {
	d.t.Helper()
	testenv.Eventually(d.t, func() error {
		if got := d.says(command); !strings.Contains(got, want) {
			return fmt.Errorf("%s does not say %q:\n%s", command, want, got)
		}
		return nil
	})
}

func TestNothingMovesUntilItIsApproved(t *testing.T) {
	s := startRingFleet(t, "--grace 0s --interval 1s", "a", "b", "c")
	check := skewedTraffic(t, s.proxy)
	s.awaitSaying("plans", "To carry it out: foreshard approve p-")
	s.awaitSaying("status", "It proposes plan p-")
	if status := s.status(); status.Epoch != 1 || len(status.Moves) > 0 {
		t.Fatalf("before any approval: %+v", status.Moves)
	}
	// The planner may replace its proposal between the two commands.
	testenv.Eventually(t, func() error {
		var plans []api.Plan
		must.Get(0, json.Unmarshal([]byte(s.says("plans --json")), &plans))
		stdout, stderr, code := run(t, "", "foreshard approve --wait --server "+s.http+" "+plans[0].ID)
		if code != 0 || !containsAll(stdout, []string{"(done)", "forecast imbalance", "peak of node a", "moved"}) {
			return errors.New(stdout + stderr)
		}
		return nil
	})
	if status := s.status(); status.Epoch == 1 {
		t.Error("after the approval nothing has moved")
	}
	check()
}

func TestMoveCancelRollbackAndFinish(t *testing.T) {
	s := startRingFleet(t, "--grace 1h", "a", "b")
	s.client.Fill("k", storedKeys, 10)
	owned := s.status().Nodes[0].Ranges.String()
	const move = "move --slots 0-8191 --to b"

	s.says("pause")
	s.says("status", "PAUSED")
	id := s.plan(move).ID
	s.refuses(move, "is in move "+id)
	s.says("cancel --wait "+id, "(aborted)", "aborted: cancelled by ", " from 127.0.0.1")
	s.says("resume")

	id = s.plan(move).ID
	s.awaitSaying("status", "in its grace period")
	s.refuses("cancel "+id, "foreshard rollback")
	s.client.Fill("since the switch", 100, 1)
	s.says("rollback --wait "+id, "rolled-back")
	if got := s.status().Nodes[0].Ranges.String(); got != owned {
		t.Errorf("after the rollback a owns %s, want %s", got, owned)
	}
	if got := len(s.nodes[0].client.AllKeys()) + len(s.nodes[1].client.AllKeys()); got != storedKeys+100 {
		t.Errorf("after the rollback there are %d keys", got)
	}
	s.checkAllKeys()

	// A restart forgets no move: it goes on, and is in the way of others until it is done.
	id = s.plan(move).ID
	s.awaitSaying("plans "+id, "in its grace period")
	s.Restart()
	s.awaitReady().refuses("move --slots 0-8191 --to a", "is in move "+id)
	s.says("finish --wait "+id+".1", "moved")
	s.says(move, "on b already")
	s.checkAllKeys()

	request := must.Get(http.NewRequestWithContext(t.Context(), http.MethodPost, "http://"+s.http+"/v1/pause", nil))
	request.Header.Set("Sec-Fetch-Site", "cross-site")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	response.Body.Close()
	if response.StatusCode != http.StatusForbidden || s.status().Paused {
		t.Errorf("a request from another web page: %s", response.Status)
	}
}

func TestRunWorksAsTheDocumentedUser(t *testing.T) {
	s, users := &ringFleet{proxy: testenv.FreeAddr(t)}, redistest.DocumentedACLs("migration.md")
	nodes, flags := startNodes(t, testenv.Redis, "a", "b")
	for _, node := range nodes {
		node.client.Script(users[0] + "\n" + users[2])
	}
	s.client = redistest.Connect(t, s.proxy)
	s.daemon = start(t, "foreshard run --near-cache 100 --grace 1h"+longDeadlines+asDocumentedUser+flags, "--proxy", s.proxy, "--data-dir", t.TempDir()).awaitReady()
	s.client.Fill("k", storedKeys, 10)
	s.client.Must("HSET", "h", "f", 1)
	move := testenv.Start(t, program(t, "foreshard"), "move", "--wait", "--slots", "0-16383", "--to", "b", "--server", s.http)
	var advice []string
	testenv.Eventually(t, func() error {
		advice = regexp.MustCompile("Only the grace period is left: `foreshard (.*?)`").FindStringSubmatch(move.Output())
		if advice == nil {
			return errors.New(move.Output())
		}
		return nil
	})
	s.says(advice[1])
	if move.Wait() != 0 {
		t.Errorf("the move has failed: %s", move.Output())
	}
	s.checkAllKeys()
	for _, node := range nodes {
		if denied := node.client.Must("ACL", "LOG"); denied != "[]" {
			t.Errorf("the documented ACL is not enough: %s", denied)
		}
	}
}

func TestNodesJoinDrainAndLeave(t *testing.T) {
	s := startRingFleet(t, "--grace 0s", "a", "b", "c")
	s.client.Fill("k", storedKeys, 10)
	spare, _ := startNodes(t, testenv.Redis, "d")
	d := spare[0]

	d.client.Must("SET", "leftover", 1)
	s.refuses("node add d="+d.Addr, `"leftover"`, "must join empty")
	d.client.Must("DEL", "leftover")
	s.refuses("node add d="+strings.Replace(s.nodes[0].Addr, "127.0.0.1", "localhost", 1), "is node a already")
	s.says("node add --wait d="+d.Addr+"/zone=east", "a → d", "b → d", "c → d")
	if got := len(d.client.AllKeys()); got < storedKeys/5 || got > storedKeys/3 {
		t.Errorf("the fourth node has %d of %d keys", got, storedKeys)
	}
	s.says("node set d requests=5000")
	if got := s.status().Nodes[3]; got.Zone != "east" || got.Capacity.Requests != 5000 {
		t.Errorf("node d is %+v", got)
	}
	s.checkAllKeys()

	s.refuses("node remove a", "foreshard node drain a")
	s.says("node drain --wait a", "a → b", "a → c", "a → d")
	s.says("node remove a", "is removed")
	if left := s.nodes[0].client.AllKeys(); len(left) > 0 {
		t.Errorf("the drained node has %q", left)
	}
	s.checkAllKeys()

	lost := len(d.client.AllKeys())
	d.Kill()
	s.refuses("node remove d", "loses every key in its", "would begin empty on b", "not confirmed")
	if _, stderr, code := run(t, "d\n", "foreshard node remove d --server "+s.http); code != 0 {
		t.Fatal(stderr)
	}
	if found, nodes := readable(t, s.client), s.status().Nodes; found != storedKeys-lost || max(nodes[0].Slots, nodes[1].Slots) > 8300 {
		t.Errorf("%d keys are left, want %d, on %d and %d slots", found, storedKeys-lost, nodes[0].Slots, nodes[1].Slots)
	}
}

func TestAPromotedReplicaTakesItsNodesPlace(t *testing.T) {
	s := startRingFleet(t, "--grace 0s --poll-interval 200ms", "a", "b")
	primary := s.nodes[0]
	others, _ := startNodes(t, testenv.Redis, "replica", "stranger")
	replica, stranger := others[0], others[1]
	host, port, _ := net.SplitHostPort(primary.Addr)
	primary.client.Must("CONFIG", "SET", "repl-diskless-sync-delay", 0)
	replica.client.Must("REPLICAOF", host, port)
	s.client.Fill("k", storedKeys, 10)
	testenv.Eventually(t, func() error {
		if want := len(primary.client.AllKeys()) + 2; replica.client.DBSize(t.Context()).Val() != int64(want) {
			return errors.New("the replica has yet to get the keys and Foreshard's own two")
		}
		return nil
	})

	s.refuses("node replace a="+replica.Addr, "is a replica")
	replica.client.Must("REPLICAOF", "NO", "ONE")
	s.refuses("node replace a="+replica.Addr, "still takes writes")
	primary.Kill()
	s.awaitSaying("status", "DOES NOT ANSWER")
	if silent := s.status().Outlook.Silent; len(silent) != 1 || silent[0] != "a" {
		t.Errorf("with a killed, the silent nodes are %v", silent)
	}
	s.refuses("node replace a="+stranger.Addr, "has not replicated from this fleet", "--force")
	s.says("node replace a=" + replica.Addr)
	s.checkAllKeys()
	s.says("move --wait --slots 0-16383 --to b")
	s.checkAllKeys()
}

func TestAFleetWithDataIsAdoptedAndNeverHidden(t *testing.T) {
	nodes, flags := startNodes(t, testenv.Redis, "a", "b")
	nodes[0].client.Fill("k", storedKeys, 10)
	proxy := testenv.FreeAddr(t)
	line := "foreshard run --proxy " + proxy + " --data-dir " + t.TempDir() + flags

	fails(t, line+" --http 127.0.0.1:0", "node a has keys that belong on other nodes", "foreshard adopt")
	fails(t, "foreshard audit"+flags, "keys are misplaced")
	fails(t, "foreshard adopt"+flags, "not confirmed")
	if stdout, stderr, code := run(t, "yes\n", "foreshard adopt"+flags); code != 0 {
		t.Fatal(stdout, stderr)
	}
	s := &ringFleet{daemon: start(t, line).awaitReady(), client: redistest.Connect(t, proxy)}
	s.checkAllKeys()

	// The same scan on the running fleet.
	testenv.Eventually(t, func() error { return nodes[0].client.Get(t.Context(), "__foreshard:marker").Err() })
	fails(t, "foreshard adopt --yes"+flags, "belongs to a fleet")
	stray := nodes[1].client.AllKeys()[0]
	nodes[0].client.Must("SET", stray, "stale")
	s.refuses("audit", "1 keys are misplaced")
	s.refuses("adopt --yes", "1 keys were left")
	nodes[0].client.Must("DEL", stray)
	s.checkAllKeys()
}

func TestAMigratorAsAJob(t *testing.T) {
	nodes, flags := startNodes(t, testenv.Redis, "a", "b")
	brokers := " --brokers " + testenv.EmbeddedKafka(t)
	planner := start(t, "planner"+brokers+flags).awaitReady()
	job := "migrator --until-idle --grace 0s --http 127.0.0.1:0" + longDeadlines + brokers
	succeeds := func() {
		t.Helper()
		if _, stderr, code := run(t, "", job); code != 0 {
			t.Fatalf("exit status %d:\n%s", code, stderr)
		}
	}
	succeeds()

	planner.says("pause")
	id := planner.plan("move --slots 0-16383 --to a").ID
	planner.Restart()
	succeeds()
	planner.awaitReady().says("plans "+id, "planned")
	planner.says("resume")
	succeeds()
	planner.says("plans "+id, "(done)", "moved")

	nodes[1].client.Must("SET", "in the way", "v")
	id = planner.plan("move --slots 0-16383 --to b").ID
	fails(t, job, "move "+id+".1 failed", `"in the way"`)
}
