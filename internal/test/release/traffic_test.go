package release

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

const hashTags, keysPerTag = 240, 20

// traffic fills a fleet with keys, and then reads and writes those of its first node, which gives
// the planner a skew to fix. It knows what each key may hold.
type traffic struct {
	*fleet
	// busyKeys began on the first node. Few and many are two separate sets of their slots, for tests to move.
	busyKeys  []string
	few, many ring.Ranges
	stop      func()

	mu sync.Mutex
	// may has a key's last acknowledged value, and those of later writes that failed. An absent key holds "".
	may map[string][]string
	// commands counts those that were answered, and writes those of them that changed a slot.
	commands int
	writes   map[ring.Slot]int
	failure  error
}

func (f *fleet) startTraffic(owned placement) *traffic {
	tr := &traffic{fleet: f, may: map[string][]string{}, writes: map[ring.Slot]int{}}
	var busySlots []ring.Slot
	batch := f.client.Pipeline()
	for i := range hashTags * keysPerTag {
		key := fmt.Sprintf("{%d}:%d", i%hashTags, i)
		tr.may[key] = []string{key}
		batch.Set(f.t.Context(), key, key, 0)
		if slot := f.space.Slot([]byte(key)); owned[f.names[0]].Contains(slot) {
			tr.busyKeys, busySlots = append(tr.busyKeys, key), append(busySlots, slot)
		}
	}
	replies, err := batch.Exec(f.t.Context())
	check(f.t, err)
	tr.commands, tr.few = len(replies), ring.RangesOf(busySlots[:8])
	tr.many = ring.RangesOf(busySlots[:60]).Without(tr.few)

	ctx, cancel := context.WithCancel(f.t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		random := rand.New(rand.NewPCG(1, 2))
		for serial, pace := 0, time.Tick(20*time.Millisecond); ctx.Err() == nil; serial++ {
			<-pace
			tr.read(random)
			tr.write(tr.busyKeys[random.IntN(len(tr.busyKeys))], serial)
		}
	})
	tr.stop = func() {
		cancel()
		running.Wait()
	}
	f.t.Cleanup(tr.stop)
	return tr
}

func (tr *traffic) read(random *rand.Rand) {
	batch, replies := tr.client.Pipeline(), map[string]*redis.StringCmd{}
	for len(replies) < 20 {
		if key := tr.busyKeys[random.IntN(len(tr.busyKeys))]; replies[key] == nil {
			replies[key] = batch.Get(context.Background(), key)
		}
	}
	if _, err := batch.Exec(context.Background()); err != nil && !errors.Is(err, redis.Nil) {
		tr.answered(err)
		return
	}
	for key, reply := range replies {
		if !tr.answered(reply.Err()) {
			continue
		}
		if err := tr.judge(key, reply.Val()); err != nil {
			tr.t.Errorf("a client's read is wrong: %v", err)
		}
	}
}

func (tr *traffic) write(key string, serial int) {
	var value string
	var err error
	if serial%4 == 0 {
		err = tr.client.Del(context.Background(), key).Err()
	} else {
		value = strconv.Itoa(serial)
		err = tr.client.Set(context.Background(), key, value, 0).Err()
	}
	acknowledged := tr.answered(err)
	tr.mu.Lock()
	defer tr.mu.Unlock()
	if acknowledged {
		tr.may[key] = nil
		tr.writes[tr.space.Slot([]byte(key))]++
	}
	tr.may[key] = append(tr.may[key], value)
}

func (tr *traffic) answered(err error) bool {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	if err != nil && !errors.Is(err, redis.Nil) {
		tr.failure = err
		return false
	}
	tr.commands++
	return true
}

func (tr *traffic) judge(key, got string) error {
	if !slices.Contains(tr.may[key], got) {
		return fmt.Errorf("%s holds %q, want one of %q", key, got, tr.may[key])
	}
	return nil
}

// awaitWrites waits until some more writes to the slots have been acknowledged.
func (tr *traffic) awaitWrites(slots ring.Ranges) {
	tr.t.Helper()
	count := func() (sum int) {
		tr.mu.Lock()
		defer tr.mu.Unlock()
		for slot := range slots.All() {
			sum += tr.writes[slot]
		}
		return sum
	}
	want := count() + 10
	testenv.Eventually(tr.t, func() error {
		if count() < want {
			return errors.New("the client's writes are not acknowledged")
		}
		return nil
	})
}

// verify stops the traffic and reads the servers directly. Each key must be on its owner alone, with a value that it may hold.
func (tr *traffic) verify(owned placement) error {
	tr.stop()
	var problems []error
	held := map[string]string{}
	for node, server := range tr.servers {
		batch, replies := server.Pipeline(), map[string]*redis.StringCmd{}
		for _, key := range server.AllKeys() {
			switch {
			case strings.HasPrefix(key, "__foreshard"):
			case tr.may[key] == nil || !owned[node].Contains(tr.space.Slot([]byte(key))):
				problems = append(problems, fmt.Errorf("%s does not belong on node %s", key, node))
			default:
				replies[key] = batch.Get(tr.t.Context(), key)
			}
		}
		_, err := batch.Exec(tr.t.Context())
		check(tr.t, err)
		for key, reply := range replies {
			held[key] = reply.Val()
		}
	}
	for key := range tr.may {
		if err := tr.judge(key, held[key]); err != nil {
			problems = append(problems, err)
		}
	}
	return errors.Join(problems[:min(len(problems), 10)]...)
}
