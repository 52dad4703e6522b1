package sentinel

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	// checkTimeout is how long a server has to say its role.
	checkTimeout = time.Second
	// maxPromotion is how long commands are held for a promotion. Sentinel waits minutes for one that is stuck.
	maxPromotion = 5 * time.Second
	// settleTime is more than Sentinels need to hear of a failover from each other.
	settleTime = 5 * time.Second
)

var (
	errPromoting = errors.New("it is failing over")
	errReplica   = errors.New("it is a replica")
)

// A judge decides from the Sentinels' reports which server is a node's primary.
type judge struct {
	*service
	// announced is a later primary than the gate's that has yet to pass the check, even if its Sentinel has fallen silent.
	announced Report
	// distrusted has, by Sentinel, what it says and the servers contradict.
	distrusted map[string]Primary
	// agreed is what all the Sentinels have said since agreedAt, while the gate's primary was inUse.
	agreed, inUse Primary
	agreedAt      time.Time
	// answeredAt is when the gate's primary last passed a check that the Sentinels' dissent had caused.
	answeredAt  time.Time
	promotingAt time.Time
}

func (j *judge) run(ctx context.Context) {
	for ctx.Err() == nil {
		select {
		case <-j.reported:
		case <-time.After(pollInterval):
		case <-ctx.Done():
			return
		}
		j.decide(ctx)
		if primary, logged := j.gate.current(); primary != primaryOf(logged) {
			signal(j.chosen)
		}
	}
}

func (j *judge) decide(ctx context.Context) {
	reports := j.trusted(ctx)
	j.followAgreement(ctx, reports)
	current, _ := j.gate.current()
	if newest := slices.MaxFunc(append(reports, j.announced), byConfigEpoch); newest.ConfigEpoch > current.ConfigEpoch {
		j.followAnnouncement(ctx, current, newest)
		return
	}
	j.announced = Report{}
	j.gate.hold(current, j.promotion(current, reports))
	for _, r := range reports {
		if r.Quorate && r.Addr == current.Addr {
			j.gate.confirm(r.Addr, r.asked)
		}
	}
}

// trusted returns the reports that the servers have not contradicted. If that leaves none, it asks the servers again.
func (j *judge) trusted(ctx context.Context) []Report {
	all := j.answers()
	if !slices.ContainsFunc(all, func(r Report) bool { return j.distrusted[r.Sentinel] != r.Primary }) {
		for _, r := range all {
			if _, err := j.check(ctx, r.Addr); err == nil {
				delete(j.distrusted, r.Sentinel)
			}
		}
	}
	return slices.DeleteFunc(all, func(r Report) bool { return j.distrusted[r.Sentinel] == r.Primary })
}

// promotion returns why commands wait while a replica is being promoted. It then gets the last writes, and misses no later one.
func (j *judge) promotion(current Primary, reports []Report) error {
	if !slices.ContainsFunc(reports, func(r Report) bool { return r.Promoting && r.Primary == current }) {
		j.promotingAt = time.Time{}
		return nil
	}
	if j.promotingAt.IsZero() {
		j.promotingAt = time.Now()
	}
	if time.Since(j.promotingAt) >= maxPromotion {
		return nil
	}
	return errPromoting
}

// followAnnouncement acts on one Sentinel's word, since only a majority can have given it a higher epoch.
func (j *judge) followAnnouncement(ctx context.Context, current Primary, newest Report) {
	if newest.Addr == current.Addr {
		j.gate.follow(current, newest.Primary)
		return
	}
	isNew := j.announced.Primary != newest.Primary
	j.announced = newest
	j.gate.leave(current, errPromoting)
	successor, err := j.check(ctx, newest.Addr)
	switch {
	case err == nil:
		j.follow(current, newest.Primary)
	case ownership.CauseOf(err) != "", errors.Is(err, errReplica) && j.replicates(ctx, successor, current.Addr):
		j.follower.log.Warn("ignoring a Sentinel that names the wrong primary", "node", j.name, "sentinel", newest.Sentinel, "addr", newest.Addr, "error", err)
		j.distrusted[newest.Sentinel], j.announced = newest.Primary, Report{}
		signal(j.reported)
	default:
		j.gate.hold(current, fmt.Errorf("it has failed over to %s, which cannot be used: %w", newest.Addr, err))
		if isNew {
			j.follower.log.Warn("cannot use the primary that Sentinel has announced", "node", j.name, "addr", newest.Addr, "error", err)
		}
	}
}

// followAgreement is for Sentinels that were set up anew, and count their epochs from zero. They look like stale ones, so
// all must agree, and the servers must bear them out.
func (j *judge) followAgreement(ctx context.Context, reports []Report) {
	if !slices.ContainsFunc(reports, func(r Report) bool { return r.Quorate }) ||
		slices.ContainsFunc(reports, func(r Report) bool { return r.Primary != reports[0].Primary }) {
		j.agreed = Primary{}
		return
	}
	current, _ := j.gate.current()
	if j.agreed != reports[0].Primary || j.inUse != current {
		j.agreed, j.inUse, j.agreedAt = reports[0].Primary, current, time.Now()
	}
	settled := time.Since(j.agreedAt) >= settleTime
	if settled && j.agreed != j.announced.Primary {
		j.announced = Report{}
	}
	switch {
	case j.agreed == current, j.agreed.ConfigEpoch > current.ConfigEpoch:
	case j.agreed.Addr == current.Addr:
		if settled {
			j.gate.follow(current, j.agreed)
		}
	case j.bearsOutAgreement(ctx, current, settled):
		j.follow(current, j.agreed)
	}
}

// bearsOutAgreement reports whether the servers show that the Sentinels are right to name another address.
func (j *judge) bearsOutAgreement(ctx context.Context, current Primary, settled bool) bool {
	old, oldErr := j.check(ctx, current.Addr)
	if oldErr == nil {
		j.answeredAt = time.Now()
	}
	demoted := errors.Is(oldErr, errReplica)
	if !settled && !demoted {
		return false
	}
	named, err := j.check(ctx, j.agreed.Addr)
	switch {
	case err != nil:
		return false
	case oldErr == nil: // the same server, if they have begun or ceased to announce hostnames
		return named.RunID == old.RunID
	}
	return demoted || time.Since(j.answeredAt) >= settleTime && j.hasFollowed(ctx, j.agreed.Addr)
}

// hasFollowed reports whether a server has data from the time of the log's primary. One that an earlier failover has left behind has none.
func (j *judge) hasFollowed(ctx context.Context, addr string) bool {
	if j.follower.control.State().Kind().CheckRoutable() != nil {
		return true // its nodes have no record
	}
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	marker, err := ownership.MarkerAt(ctx, j.follower, addr)
	record, _ := ownership.Read(marker) // check has refused a damaged one
	_, logged := j.gate.current()
	return err == nil && record != nil && record.Epoch >= logged.Fence
}

func (j *judge) follow(current, primary Primary) {
	j.follower.log.Warn("a node has failed over", "node", j.name, "addr", primary.Addr, "config_epoch", primary.ConfigEpoch)
	j.gate.follow(current, primary)
	j.announced = Report{}
}

// check fails unless the server at addr is a primary, and has no other node's data.
func (j *judge) check(ctx context.Context, addr string) (role store.Replication, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, checkTimeout, store.ErrNoAnswer)
	defer cancel()
	conn, err := j.follower.Open(ctx, addr)
	if err != nil {
		return role, err
	}
	defer conn.Close()
	role, err = conn.Replication(ctx)
	if err != nil {
		return role, err
	}
	// The user of a watched fleet may not read the marker. A log that is behind is for routers and migrators to refuse.
	if marker, err := conn.Marker(ctx); err == nil {
		state := j.follower.control.State()
		err := ownership.CheckState(state, j.name, marker)
		if cause := ownership.CauseOf(err); state.Kind().CheckRoutable() == nil && (cause == ownership.OtherFleet || cause == ownership.WrongServer) {
			return role, err
		}
	}
	if role.Replica {
		return role, errReplica
	}
	return role, nil
}

// replicates reports whether a replica follows the server at addr, which is then still the primary.
func (j *judge) replicates(ctx context.Context, replica store.Replication, addr string) bool {
	primary, err := j.check(ctx, addr)
	return err == nil && replica.LinkUp && replica.ID == primary.ID
}
