// Package fleetview reads what the API shows and planning does not need: hot keys, key statistics,
// key models, consumer lag and demoted nodes. Every planner process has a view, active or standing by.
package fleetview

import (
	"context"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/stage"
)

const (
	brokerTimeout = 5 * time.Second
	retryAfter    = time.Second
)

// A View follows the analyzers' topics. All its methods are safe for concurrent use.
type View struct {
	env     stage.Env
	planner *planner.Planner
	keys    keyCache
	lags    lagCache

	demotions demotions
}

// New returns the view of the process that p runs in. It knows no keys until [View.Run] has read them.
func New(env stage.Env, p *planner.Planner) *View {
	env.Readiness.Note("models", "loading")
	return &View{env: env, planner: p, demotions: demotions{byNode: map[string]sample.Demotion{}}}
}

// Run waits until the fleet is created, and then keeps the view up to date until ctx ends.
func (v *View) Run(ctx context.Context) error {
	if !control.AwaitFleet(ctx, v.env.Control).Created() {
		return nil
	}
	return v.followKeys(ctx)
}

// An Outlook is the planner's outlook together with the traffic of the last few seconds.
type Outlook struct {
	planner.Outlook
	// Rate is the accesses per second that reach the nodes.
	Rate    float64  `json:"rate"`
	HotKeys []HotKey `json:"hot_keys"`
}

// Outlook returns the outlook as of the planner's last decision. The caller must not change its slices.
func (v *View) Outlook() Outlook {
	hot, rate := v.HotKeys(false)
	return Outlook{Outlook: v.planner.Outlook(), Rate: rate, HotKeys: hot}
}
