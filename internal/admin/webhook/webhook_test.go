package webhook

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/internal/stage/stagetest"
	"github.com/foreshard/foreshard/internal/test/metrictest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

const secretPath = "/services/T0/s3cr3t"

// A fastClock counts what is slept, and hardly waits.
type fastClock struct {
	clock.Real
	slept atomic.Int64
}

func (c *fastClock) Now() time.Time { return time.Unix(1e9, c.slept.Load()) }

func (c *fastClock) Sleep(ctx context.Context, d time.Duration) {
	c.slept.Add(int64(d))
	c.Real.Sleep(ctx, 100*time.Microsecond)
}

type message struct {
	Event, Plan, Text string
	Mrkdwn            *bool
	Blocks            []struct{ Text struct{ Type, Text string } }
	at                time.Time
}

// A fixture is a fleet, a planner's view of it, and a receiver on loopback.
type fixture struct {
	*testing.T
	env   stage.Env
	log   *controltest.Log
	clock fastClock
	url   string

	mu       sync.Mutex
	view     View
	attempts []message
	// answer may refuse a post. It is given the number of earlier ones.
	answer func(w http.ResponseWriter, earlier int)
}

func newFixture(t *testing.T) *fixture {
	t.Parallel()
	f := &fixture{T: t, env: stagetest.Env(t, testenv.Fleet(t, testenv.EmbeddedKafka(t))), view: View{Active: true}}
	f.log = controltest.NewLog(t, control.Node{Name: "a", Addr: "a:1"}, control.Node{Name: "b", Addr: "b:1"})
	f.env.Control = f.log
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		m := message{at: f.clock.Now()}
		if err := json.NewDecoder(r.Body).Decode(&m); err != nil || r.URL.Path != secretPath || r.Header.Get("Content-Type") != "application/json" {
			t.Errorf("%s %s: %v", r.Method, r.URL, err)
		}
		f.mu.Lock()
		defer f.mu.Unlock()
		if f.answer != nil {
			f.answer(w, len(f.attempts))
		}
		f.attempts = append(f.attempts, m)
	}))
	t.Cleanup(server.Close)
	f.url = server.URL + secretPath
	return f
}

func (f *fixture) change(change func(*View)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.view.Proposals = slices.Clone(f.view.Proposals)
	change(&f.view)
}

func (f *fixture) start(active func() bool) (n *Notifier, stop func()) {
	env := f.env
	env.Metrics = prometheus.NewRegistry()
	n = New(env, f.url, func() View {
		f.mu.Lock()
		defer f.mu.Unlock()
		view := f.view
		view.Active = active()
		return view
	})
	n.clock = &f.clock
	return n, stagetest.Run(f, n.Run)
}

func always() bool { return true }

// await waits until the receiver has had just these attempts, each as "EVENT PLAN".
func (f *fixture) await(want ...string) (messages []message) {
	f.Helper()
	testenv.Eventually(f, func() error {
		f.mu.Lock()
		defer f.mu.Unlock()
		messages = slices.Clone(f.attempts)
		var got []string
		for _, m := range messages {
			got = append(got, m.Event+" "+m.Plan)
		}
		if !slices.Equal(got, want) {
			return fmt.Errorf("posted %q, want %q", got, want)
		}
		return nil
	})
	return messages
}

func (f *fixture) awaitCount(n *Notifier, outcome string, want float64) {
	f.Helper()
	testenv.Eventually(f, func() error {
		if got := metrictest.NonZero(f.T, n.posts, "foreshard_planner_webhook_"); got["posts_total "+outcome] != want {
			return fmt.Errorf("counted %v, want %v %s", got, want, outcome)
		}
		return nil
	})
}

func (f *fixture) plan(id string) *decide.Plan {
	slot := f.log.State().Placement.ByNode()["a"][0].First
	return &decide.Plan{
		ID: id, Reason: "node a is busy", Moves: []control.Transfer{{From: "a", To: "b", Slots: ring.Ranges{{First: slot, Last: slot}}}},
		Resource: resource.CPU, Promises: []decide.Promise{{Resource: resource.CPU, Before: 2, After: 1.05, Low: 1, High: 1.1}},
		Keys: 12000, Bytes: 3 << 20, Seconds: 40,
	}
}

// abort admits a plan if it is new, and aborts its move.
func (f *fixture) abort(id, action, reason string) {
	if f.log.State().Move(id+".1") == nil {
		f.log.Must(f, f.plan(id).Admission("ann"))
	}
	record := f.log.State().Move(id + ".1").Step(control.KindAbort)
	record.Action, record.Reason = action, reason
	f.log.Must(f, record)
}

func TestAPlanIsPostedOnceThroughRestartsAndTakeovers(t *testing.T) {
	f := newFixture(t)
	f.abort("before-the-webhook", "", "old news")
	var takenOver atomic.Bool
	f.start(takenOver.Load)
	_, stop := f.start(always)
	plan := f.plan("p-1")
	f.change(func(v *View) { v.Proposals = []Proposal{{Plan: plan, Waiting: true}} })
	f.await("proposed p-1")
	stop()

	_, stop = f.start(always)
	f.log.Must(t, plan.Admission("ann"))
	f.await("proposed p-1", "started p-1")
	stop()

	f.abort("p-1", "", "the target is full") // while no planner is active
	takenOver.Store(true)
	f.change(func(v *View) {
		v.Proposals[0] = Proposal{Plan: plan, Outcome: &decide.Outcome{
			Time: time.Now(), Verdict: decide.Worse, Summary: "it rose", Resources: []decide.Measured{{Resource: resource.CPU, Before: 2, After: 2.3}},
		}}
		v.AutoStopped = "two plans made things worse"
	})
	posted := []string{"proposed p-1", "started p-1", "failed p-1", "outcome p-1", "auto-stopped p-1"}
	f.await(posted...)
	f.abort("cancelled", control.ActionCancel, "cancelled by ann")
	f.abort("by-hand", "", "a key is too large")
	messages := f.await(append(posted, "failed by-hand")...)
	for i, want := range []string{
		"1 slot in 1 move, with about 12,000 keys (3 MiB), in about 40 s", "approved by ann", "1 slot from a to b: the target is full",
		"imbalance of CPU 2.00 before, 1.05 (1.00 to 1.10) promised, 2.30 measured", "foreshard resume", "a key is too large",
	} {
		if !strings.Contains(messages[i].Text, want) {
			t.Errorf("%q does not say %q", messages[i].Text, want)
		}
	}
}

func TestFailuresAreRetriedAndKeepTheURLOutOfTheLog(t *testing.T) {
	f := newFixture(t)
	var logged bytes.Buffer
	f.env.Log = slog.New(slog.NewTextHandler(&logged, nil))
	f.answer = func(w http.ResponseWriter, earlier int) {
		switch earlier {
		case 0:
			w.Header().Set("Retry-After", "120")
			w.WriteHeader(http.StatusTooManyRequests)
		case 1:
			http.Error(w, "cannot POST "+secretPath, http.StatusBadGateway)
		case 3:
			w.Header().Set("Location", f.url+"/elsewhere")
			w.WriteHeader(http.StatusTemporaryRedirect)
		case 4:
			http.Error(w, "no "+secretPath, http.StatusNotFound)
		}
	}
	n, stop := f.start(always)
	for _, id := range []string{"a", "b", "c", "d"} {
		f.abort(id, "", "no room")
	}
	attempts := f.await("failed a", "failed a", "failed a", "failed b", "failed c", "failed d")
	if waited := attempts[1].at.Sub(attempts[0].at); waited < 120*time.Second {
		t.Errorf("it waited %s after Retry-After: 120", waited)
	}
	f.awaitCount(n, "sent", 2)
	f.awaitCount(n, "dropped", 2)
	stop()

	closed := httptest.NewServer(nil)
	closed.Close()
	f.url = closed.URL + secretPath
	n, stop = f.start(always)
	f.abort("e", "", "no room")
	f.awaitCount(n, "dropped", 1)
	f.awaitCount(n, "failed", maxAttempts)
	stop()
	if text := logged.String(); strings.Contains(text, "s3cr3t") || strings.Contains(text, "127.0.0.1") || !strings.Contains(text, "404") || !strings.Contains(text, "connection refused") {
		t.Errorf("the log is:\n%s", text)
	}
}

func TestTheQueueKeepsTheNewest(t *testing.T) {
	f := newFixture(t)
	var active atomic.Bool
	n, _ := f.start(active.Load)
	var want []string
	for i := range maxQueued + 7 {
		f.abort(fmt.Sprint("m", i), "", "no room")
		want = append(want, fmt.Sprint("failed m", i))
	}
	active.Store(true)
	f.await(want[7:]...)
	f.awaitCount(n, "dropped", 7)
}

func TestKeyNamesStayText(t *testing.T) {
	lines := []string{"the key <!channel> <https://x|y> @here ann@example.com &amp; is large", "a\nforged line\xff"}
	for range 10 {
		lines = append(lines, strings.Repeat("<é", 2000))
	}
	var m message
	if err := json.Unmarshal(notice{lines: func() []string { return lines }}.body("f"), &m); err != nil {
		t.Fatal(err)
	}
	want := "Foreshard, fleet f: the key &lt;!channel&gt; &lt;https://x|y&gt; @\u200bhere ann@example.com &amp;amp; is large\n\"a\\nforged line\\xff\"\n&lt;é"
	if !strings.HasPrefix(m.Text, want) || strings.ContainsAny(m.Text, "<>\ufffd") || utf8.RuneCountInString(m.Text) > 3000 {
		t.Errorf("the text is %q", m.Text)
	}
	if block := m.Blocks[0].Text; block.Type != "plain_text" || block.Text != m.Text || m.Mrkdwn == nil || *m.Mrkdwn {
		t.Errorf("markup is not turned off: %+v", m)
	}
}

func TestABadURLIsNotQuoted(t *testing.T) {
	for _, text := range []string{"hooks.example.com/s3cr3t", "ftp://example.com/s3cr3t", "https:///s3cr3t", "https://example.com/s3cr3t\n", "https://example.com:s3cr3t/"} {
		if err := CheckURL(text); err == nil || strings.Contains(err.Error(), "s3cr3t") {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestRetryAfterIsSecondsOrADate(t *testing.T) {
	now := time.Date(2026, 3, 4, 9, 0, 0, 0, time.UTC)
	for header, want := range map[string]time.Duration{"7": 7 * time.Second, "Wed, 04 Mar 2026 09:02:00 GMT": 2 * time.Minute, "4000000000": time.Hour, "-1": 0, "": 0} {
		if got := parseRetryAfter(header, now); got != want {
			t.Errorf("%q is %s, want %s", header, got, want)
		}
	}
}
