package clustermove

import (
	"context"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/migrator/claims"
)

func (j *job) sent(keys, bytes int) {
	j.Meter.Copied(keys, bytes)
	j.progress.Keys, j.progress.Bytes = j.progress.Keys+int64(keys), j.progress.Bytes+int64(bytes)
	j.unthrottled.add(keys, bytes)
}

// countEarlierKeys adds the keys that an earlier attempt sent but did not report, and takes off those that have been taken back.
func (j *job) countEarlierKeys(arrivedKeys int) {
	if p, keys := &j.progress, int64(arrivedKeys); keys > p.Keys || j.move.tookBack {
		p.Keys, p.Bytes = keys, p.Bytes/max(p.Keys, 1)*keys
	}
	j.move.tookBack = false
}

// pace waits for the limits, for a target that evicts, and for a source that answers slowly. No slot is open meanwhile.
func (j *job) pace(ctx context.Context, began time.Time, session *Session) error {
	evicting, err := session.timeForEvictions(ctx, j.unthrottled.bytes)
	if err != nil {
		return err
	}
	j.backoff.Observe(session.RoundTrip, j.Config.LatencyRise)
	j.Meter.BackedOff(j.backoff.Pause)
	now := j.Clock.Now()
	until := now.Add(max(j.backoff.Pause, evicting-now.Sub(began), j.Throttle(began, now, j.unthrottled.keys, j.unthrottled.bytes)))
	j.unthrottled = amount{}
	for slots, _ := session.Left(); slots > 0 && now.Before(until) && ctx.Err() == nil; now = j.Clock.Now() {
		if _, err := j.Claimed(j.Claim); err != nil {
			break
		}
		j.Clock.Sleep(ctx, min(until.Sub(now), claims.PollInterval))
	}
	return nil //nolint:nilerr // a lost claim only ends the pause, and the next step acts on it
}

// report counts a slot as a key, so that a move of empty slots shows progress too.
func (j *job) report(ctx context.Context, session *Session) {
	now := j.Clock.Now()
	if now.Before(j.nextReport) {
		return
	}
	j.nextReport = now.Add(max(claims.ReportInterval, now.Sub(j.began)/20))
	slots, keys := session.Left()
	done := float64(j.progress.Keys) + float64(session.Arrived.Len())
	j.progress.Scanned = done / max(done+float64(slots+keys), 1)
	if move, err := j.Claimed(j.Claim); err == nil && done > 0 {
		j.progress.Due = now.Add(time.Duration(float64(now.Sub(move.Since)) * float64(slots+keys) / done)).UTC()
	}
	j.withShortTimeout(ctx, func(ctx context.Context) {
		_, _ = j.Step(ctx, j.Claim, control.KindReport, func(r *control.Record) { r.Progress = &j.progress }) // the next one makes up for it
	})
}

// saveProgress records what a move that was stopped has sent, for whoever finishes it.
func (j *job) saveProgress(ctx context.Context) {
	if move := j.Control.State().Move(j.MoveID); move != nil && move.Phase == control.Cleaning && move.Progress.Keys < j.progress.Keys {
		r := move.Step(control.KindReport)
		r.Progress = &control.Progress{Keys: j.progress.Keys, Bytes: j.progress.Bytes}
		j.withShortTimeout(ctx, func(ctx context.Context) { _, _ = j.Append(ctx, r) })
	}
}

// withShortTimeout keeps a log that does not answer from holding up the move.
func (j *job) withShortTimeout(ctx context.Context, write func(context.Context)) {
	ctx, cancel := j.Clock.WithTimeout(ctx, time.Second)
	defer cancel()
	write(ctx)
}
