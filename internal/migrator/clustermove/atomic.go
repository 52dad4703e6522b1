package clustermove

import (
	"context"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// Each atomic migration forks the source, so one carries minExportBytes, or for a larger source its memory over exportDivisor.
	minExportBytes, exportDivisor = 64 << 20, 16
	maxAtomicFailures             = 3
	// maxRememberedKeys bounds a migration into a cache, since each key's name and usage are kept until it ends.
	maxRememberedKeys = 500_000
)

// An export is one of Valkey's atomic migrations, as its source lists it.
type export struct {
	state, message string
}

func (e export) ended() bool {
	return slices.Contains([]string{"success", "failed", "cancelled"}, e.state)
}

// nextAtomically has the source send some slots, and hand them over, by itself.
func (s *Session) nextAtomically(ctx context.Context) error {
	stats, isCache := s.sourceStats, s.targetStats.Policy.Evictable() != store.EvictsNothing
	most := batchLimit{math.MaxInt, math.MaxInt, max(minExportBytes, int(stats.UsedMemory/exportDivisor))}
	if isCache {
		most.keys = maxRememberedKeys
	}
	gigabytes := float64(stats.UsedMemory) / (1 << 30) // a fork takes about 10 ms for each
	batch, err := s.nextBatch(ctx, most.within(s.Config, max(gigabytes, 1)), isCache)
	if err != nil || len(batch) == 0 {
		return err
	}
	if err := s.checkBatch(ctx, batch); err != nil {
		return err
	}
	if err := s.checkFitsWhole(ctx, batch); err != nil {
		return err
	}
	if err := s.leaveColdBehind(ctx, batch); err != nil {
		return err
	}
	slots := ring.RangesOf(idsOf(batch))
	command := []string{"CLUSTER", "MIGRATESLOTS", "SLOTSRANGE"}
	for _, r := range slots {
		command = append(command, fmt.Sprint(r.First), fmt.Sprint(r.Last))
	}
	if _, err := s.source.Server.Do(ctx, append(command, "NODE", s.target.ID)...); err != nil {
		return s.fallBack(err)
	}
	if err := s.awaitExports(ctx); err != nil {
		return err
	}
	if err := refreshViews(ctx, s.target); err != nil {
		return err
	}
	if len(slots.Without(s.target.View.Self.Slots)) > 0 {
		return s.whyNotExported(ctx)
	}
	for _, c := range batch {
		s.Sent(c.count, c.bytes)
		s.noteArrived(c.keys)
	}
	s.Arrived = s.Arrived.Union(slots)
	// The target takes the slots over, and the source deletes their keys, whatever its replicas have.
	return s.awaitReplicas(ctx)
}

// checkFitsWhole has the next session move key by key, if a batch would take over half of what the target can evict.
// The target evicts none of the keys of a migration that is running, however cold.
func (s *Session) checkFitsWhole(ctx context.Context, batch []slotContents) error {
	bytes, free := bytesOf(batch), preflight.Free(s.targetStats)
	room, err := s.roomOn(ctx, s.target, s.targetStats, bytes)
	if err != nil || bytes == 0 || bytes <= free || bytes <= max(free, 0)+(room-max(free, 0))/2 {
		return err
	}
	s.Log.Info("moving key by key, since the target would have to evict too much at once", "bytes", bytes)
	s.byKeys = true
	return errClusterChanged
}

// awaitExports returns when no atomic migration of the move's slots is running. It cancels none:
// a source that is cancelled while it hands over takes writes that the target will never have.
func (s *Session) awaitExports(ctx context.Context) error {
	for pause := 2 * time.Millisecond; ; pause = min(pause+pause/4, 250*time.Millisecond) {
		exports, err := s.exports(ctx)
		if err != nil || !slices.ContainsFunc(exports, func(e export) bool { return !e.ended() }) {
			return err
		}
		s.Clock.Sleep(ctx, pause)
	}
}

// exports returns the source's atomic migrations of any of the move's slots, newest first.
func (s *Session) exports(ctx context.Context) (exports []export, err error) {
	if s.source == nil {
		return nil, nil
	}
	reply, err := s.source.Server.Do(ctx, "CLUSTER", "GETSLOTMIGRATIONS")
	if refused(err) {
		return nil, nil
	}
	for _, job := range reply.Elements() {
		fields := cluster.Fields(job)
		slots, _ := ring.ParseRanges(strings.ReplaceAll(fields["slot_ranges"].Text(), " ", ","))
		if fields["operation"].Text() == "EXPORT" && slots.Without(s.Slots).Len() < slots.Len() {
			exports = append(exports, export{fields["state"].Text(), fields["message"].Text()})
		}
	}
	return exports, err
}

func (s *Session) whyNotExported(ctx context.Context) error {
	exports, err := s.exports(ctx)
	if err != nil {
		return err
	}
	if len(exports) == 0 || exports[0].state == "success" {
		return errClusterChanged
	}
	failure := fmt.Errorf("the atomic migration from %s has %s: %s", s.source.Addr, exports[0].state, exports[0].message)
	s.atomicFailures++
	if s.atomicFailures >= maxAtomicFailures || exports[0].state == "cancelled" {
		return store.Unsupported("%s", failure)
	}
	return s.fallBack(failure)
}

// The source logs in to the target as its replicas' user, and a module can forbid it.
var atomicForbidden = regexp.MustCompile(`AUTH|NOPERM|[Mm]odule|unknown subcommand`)

// fallBack has the next session move key by key, if that is a way around the failure.
func (s *Session) fallBack(failure error) error {
	if !atomicForbidden.MatchString(failure.Error()) {
		return failure
	}
	s.Log.Warn("moving key by key, since atomic migration is not allowed", "error", failure)
	s.byKeys = true
	return errClusterChanged
}
