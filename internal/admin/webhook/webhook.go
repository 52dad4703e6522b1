// Package webhook tells a chat channel what becomes of plans. It only reads the planner's state and the control
// log, on a goroutine of its own, so a slow or dead receiver holds nothing up.
package webhook

import (
	"context"
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/stage"
)

const (
	lookEvery = 500 * time.Millisecond
	// maxQueued bounds the notices that wait. Beyond it the oldest are dropped.
	maxQueued = 50
	// A notice is tried maxAttempts times, with waits that double from firstWait to maxWait: for about ten minutes.
	maxAttempts        = 15
	firstWait, maxWait = time.Second, time.Minute
)

// A View is what the planner shows at one time.
type View struct {
	// Active is false in a planner that stands by, which posts nothing.
	Active bool
	// Advising and Auto are the planner's mode.
	Advising, Auto bool
	// AutoStopped and NextMoveWindow are those of the planner's outlook.
	AutoStopped    string
	NextMoveWindow time.Time
	// Proposals are those that wait or were approved, oldest first.
	Proposals []Proposal
}

// A Proposal is a plan of the planner's.
type Proposal struct {
	*decide.Plan
	Waiting bool
	Outcome *decide.Outcome
}

// A Notifier posts each notice once, across restarts and takeovers, unless its process dies just after a post.
type Notifier struct {
	env   stage.Env
	url   string
	view  func() View
	clock clock.Clock
	posts *prometheus.CounterVec
	began time.Time
}

// New registers the notifier's metric. The URL must have passed [CheckURL], and may be empty.
func New(env stage.Env, url string, view func() View) *Notifier {
	n := &Notifier{env: env, url: url, view: view, clock: clock.Real{}, began: env.Now()}
	n.posts = promauto.With(env.Metrics).NewCounterVec(prometheus.CounterOpts{
		Name: "foreshard_planner_webhook_posts_total", Help: "Messages for the webhook that were sent or dropped, and attempts that failed.",
	}, []string{"outcome"})
	for _, outcome := range []string{"sent", "failed", "dropped"} {
		n.posts.WithLabelValues(outcome)
	}
	return n
}

// Run posts while the planner is the active one, until ctx ends. It never fails.
func (n *Notifier) Run(ctx context.Context) error {
	for n.url != "" && ctx.Err() == nil {
		wait := lookEvery
		if n.view().Active {
			if err := n.postWhileActive(ctx); err != nil && ctx.Err() == nil {
				n.env.Log.Warn("the webhook waits until it can read what it has posted", "error", err)
				wait = 20 * lookEvery
			}
		}
		n.clock.Sleep(ctx, wait)
	}
	return nil
}

// A retry is the notice that last failed, how often it has, and when the receiver may be tried again.
type retry struct {
	key      string
	attempts int
	at       time.Time
}

func (n *Notifier) postWhileActive(ctx context.Context) error {
	// A post that has begun is finished and stored as the process stops, so that the next planner does not repeat it.
	graceful, release := kafka.WithGrace(ctx)
	defer release()
	posted, err := openPosted(ctx, graceful, n.env, n.began)
	if err != nil {
		return err
	}
	defer posted.close()
	var next retry
	for view := n.view(); view.Active && ctx.Err() == nil; view = n.view() {
		queue := posted.due(noticesOf(view, n.env.Control.State(), n.env.Now()), n.env.Now())
		for ; len(queue) > maxQueued; queue = queue[1:] {
			n.drop(posted, queue[0], errors.New("too many messages are waiting"))
		}
		if len(queue) > 0 && !n.clock.Now().Before(next.at) {
			next = n.attempt(graceful, posted, queue[0], next)
		} else {
			n.clock.Sleep(ctx, lookEvery)
		}
		if err := posted.store(graceful); err != nil {
			n.env.Log.Warn("what the webhook has posted was not stored, so a restart may post it again", "error", err)
		}
	}
	return nil
}

func (n *Notifier) attempt(ctx context.Context, posted *postedLog, first notice, last retry) retry {
	failure := post(ctx, n.url, first.body(n.env.Kafka.Fleet), n.clock)
	if failure == nil {
		n.posts.WithLabelValues("sent").Inc()
		posted.add(first)
		return retry{}
	}
	n.posts.WithLabelValues("failed").Inc()
	next := retry{key: first.key(), attempts: 1}
	if last.key == next.key {
		next.attempts += last.attempts
	}
	next.at = n.clock.Now().Add(max(min(firstWait<<(next.attempts-1), maxWait), failure.retryAfter))
	if failure.permanent || next.attempts == maxAttempts {
		n.drop(posted, first, failure)
	} else if next.attempts == 1 {
		n.env.Log.Warn("a post to the webhook has failed, and will be tried again", "event", first.event, "plan", first.plan, "error", failure)
	}
	return next
}

func (n *Notifier) drop(posted *postedLog, dropped notice, why error) {
	n.posts.WithLabelValues("dropped").Inc()
	n.env.Log.Warn("a message for the webhook is dropped", "event", dropped.event, "plan", dropped.plan, "error", why)
	posted.add(dropped)
}
