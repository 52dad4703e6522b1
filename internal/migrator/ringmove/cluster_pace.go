package ringmove

import (
	"context"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/migrator/clustermove"
)

func (j *clusterJob) sent(keys, bytes int) {
	j.Meter.Copied(keys, bytes)
	j.progress.Keys, j.progress.Bytes = j.progress.Keys+int64(keys), j.progress.Bytes+int64(bytes)
	j.unpaid.keys, j.unpaid.bytes = j.unpaid.keys+keys, j.unpaid.bytes+bytes
}

// catchUp takes in the keys that were sent by an attempt which did not live to report them.
func (j *clusterJob) catchUp(arrivedKeys int) {
	if p, keys := &j.progress, int64(arrivedKeys); keys > p.Keys {
		p.Keys, p.Bytes = keys, p.Bytes/max(p.Keys, 1)*keys
	}
}

// pace waits for the limits, and for a source that answers slowly. No slot is open meanwhile.
func (j *clusterJob) pace(ctx context.Context, began time.Time, session *clustermove.Session) {
	j.backoff.observe(session.RoundTrip, j.cfg.LatencyRise)
	j.Meter.BackedOff(j.backoff.pause)
	now := j.Clock.Now()
	until := now.Add(max(j.backoff.pause, j.budget.spend(began, now, j.cfg.price(j.unpaid))))
	j.unpaid = tally{}
	for slots, _ := session.Left(); slots > 0 && now.Before(until) && ctx.Err() == nil; now = j.Clock.Now() {
		if _, err := j.claimed(j.claim); err != nil {
			return
		}
		j.Clock.Sleep(ctx, min(until.Sub(now), lookEvery))
	}
}

// report counts a slot as a key, so that a move of empty slots shows progress too.
func (j *clusterJob) report(ctx context.Context, session *clustermove.Session) {
	now := j.Clock.Now()
	if now.Before(j.nextReport) {
		return
	}
	j.nextReport = now.Add(max(reportEvery, now.Sub(j.began)/20))
	slots, keys := session.Left()
	done := float64(j.progress.Keys) + float64(session.Arrived.Len())
	j.progress.Scanned = done / max(done+float64(slots+keys), 1)
	if move, err := j.claimed(j.claim); err == nil && done > 0 {
		j.progress.Due = now.Add(time.Duration(float64(now.Sub(move.Since)) * float64(slots+keys) / done)).UTC()
	}
	j.briefly(ctx, func(ctx context.Context) {
		_, _ = j.step(ctx, j.claim, control.KindReport, func(r *control.Record) { r.Progress = &j.progress }) // the next one makes up for it
	})
}

// leaveProgress records what a move that was stopped has sent, for whoever finishes it.
func (j *clusterJob) leaveProgress(ctx context.Context) {
	if move := j.Control.State().Move(j.claim.move); move != nil && move.Phase == control.Cleaning && move.Progress.Keys < j.progress.Keys {
		r := move.Step(control.KindReport)
		r.Progress = &control.Progress{Keys: j.progress.Keys, Bytes: j.progress.Bytes}
		j.briefly(ctx, func(ctx context.Context) { _, _ = j.append(ctx, r) })
	}
}

// briefly keeps a log that does not answer from holding up the move.
func (j *clusterJob) briefly(ctx context.Context, write func(context.Context)) {
	ctx, cancel := j.Clock.WithTimeout(ctx, time.Second)
	defer cancel()
	write(ctx)
}
