package embedded

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/kafka"
)

const (
	checkEvery = time.Second
	// probeEvery is how often a disk that seems well is tried, since kfake ignores a failed sync.
	probeEvery = 5 * time.Second
	// maxPause bounds the wait before the disk is tried again. The wait doubles while failures follow each other,
	// since the restart after each holds up the control log.
	maxPause = 15 * time.Second
)

// watchDisk restarts the broker after a failed write, and lets it take writes again once the disk does.
func (b *Broker) watchDisk(ctx context.Context) {
	tick := time.NewTicker(checkEvery)
	defer tick.Stop()
	var restarted, probed time.Time
	var pause time.Duration
	for down := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		case <-b.health.failures:
			if time.Since(restarted) < checkEvery {
				continue
			}
		}
		fixed := b.ControlErr() != nil && time.Since(restarted) >= pause && b.disk.checkWritable() == nil
		if down || fixed || b.health.needsRestart() {
			if time.Since(restarted) > 4*maxPause {
				pause = 0
			}
			restarted, pause = time.Now(), min(max(2*pause, checkEvery), maxPause)
			b.closeCluster(false)
			_, err := b.open(ctx)
			b.health.fail(err)
			down = err != nil
		}
		if b.Err() == nil && time.Since(probed) >= probeEvery {
			probed = time.Now()
			if err := b.disk.probe(1, 0); isFull(err) {
				b.health.setShortage(err)
			} else {
				b.health.fail(err)
			}
		}
		b.checkRoom(b.Err() != nil && time.Since(b.health.lastFailure()) >= pause)
	}
}

// checkRoom drops old events if the disk is nearly full, and refuses new ones if that is not enough.
// With resume it also tries whether the disk takes events, and if so lets them in.
func (b *Broker) checkRoom(resume bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.cluster == nil || b.health.needsRestart() {
		return
	}
	b.dropOldest(b.disk.reserveBytes - b.disk.reserveSize())
	if resume && b.ControlErr() == nil {
		b.health.setShortage(b.disk.checkTakesEvents())
	} else if err := b.disk.checkFree(b.disk.minFree); err != nil {
		b.health.setShortage(err)
	}
}

// droppable are the topics whose old records give way on a full disk, the first group before the second.
var droppable = [][]kafka.Topic{{kafka.Raw, kafka.Access, kafka.Hot, kafka.DeadLetters}, {kafka.Samples, kafka.Summaries}}

// dropOldest deletes the oldest segments until so many more bytes leave twice the minimum free.
func (b *Broker) dropOldest(bytes int64) {
	enough := func() bool { return b.disk.free() >= 2*b.disk.minFree+bytes }
	for _, topics := range droppable {
		if enough() {
			return
		}
		for _, s := range b.journal.closedSegments(topics) {
			if enough() {
				return
			}
			// Analyzers notice what is deleted unread from access, but not from raw.
			if prefix, raw := strings.CutSuffix(s.topic, string(kafka.Raw)); raw {
				if group := b.cluster.GroupInfo(prefix + "ingest"); group == nil || group.Commits[s.topic][s.partition].Offset < s.end {
					b.health.noteEventLoss()
				}
			}
			_ = b.cluster.DeleteRecords(s.topic, s.partition, s.end) // it fails only if retention has deleted them
		}
	}
}

// A segment is one file of a partition.
type segment struct {
	topic     string
	partition int32
	end       int64 // the offset after its last record
	written   time.Time
}

// closedSegments returns, oldest first, all but each partition's newest segment. Without that one, kfake would
// forget the partition's offsets at the next start.
func (j *journal) closedSegments(topics []kafka.Topic) (closed []segment) {
	for _, dir := range j.partitions(topics) {
		topic, partition := partitionOf(dir)
		files, _ := os.ReadDir(filepath.Join(j.data, dir)) // what cannot be listed is not dropped
		var starts []int64
		written := map[int64]time.Time{}
		for _, file := range files {
			start, nameErr := strconv.ParseInt(strings.TrimSuffix(file.Name(), ".dat"), 10, 64)
			if info, err := file.Info(); nameErr == nil && err == nil && info.Size() > 0 {
				starts, written[start] = append(starts, start), info.ModTime()
			}
		}
		slices.Sort(starts)
		for i := 1; i < len(starts); i++ {
			closed = append(closed, segment{topic, partition, starts[i], written[starts[i-1]]})
		}
	}
	slices.SortStableFunc(closed, func(a, b segment) int { return a.written.Compare(b.written) })
	return closed
}
