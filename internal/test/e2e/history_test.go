package e2e

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/must"
)

// Every kind of key is used as a number, so that one model judges them all.
type effect int

const (
	reads     effect = iota // answers the number
	counts                  // adds one, and answers the sum
	adds                    // adds one, and answers nothing of use
	sets                    // makes it the operation's own unique number
	deletes                 // makes it zero
	addsToHLL               // a HyperLogLog's count is not exact, so it is checked by what it contains
)

// An operation is a command in which K stands for the key, and # for a unique number.
type operation struct {
	effect  effect
	command string
}

const (
	// streamEntries are numbered from 1, so the id that a group is handed counts its reads.
	streamEntries = 2000
	// keysPerKind is enough that most keys are not written between two rounds of the mirror.
	// One that is would be copied anyway, and hide a change that was missed.
	keysPerKind = 8
	deleteIt    = "DEL K"
)

var kinds = map[string][]operation{
	"string":       {{reads, "GET K"}, {counts, "INCR K"}, {deletes, deleteIt}},
	"\xff\x00\r\n": {{reads, "STRLEN K"}, {counts, "APPEND K \xfe"}, {deletes, deleteIt}},
	"hash":         {{reads, "HGET K f"}, {counts, "HINCRBY K f 1"}, {deletes, deleteIt}},
	"list":         {{reads, "LLEN K"}, {counts, "RPUSH K #"}, {deletes, deleteIt}},
	"set":          {{reads, "SCARD K"}, {adds, "SADD K #"}, {deletes, deleteIt}},
	"zset":         {{reads, "ZSCORE K m"}, {counts, "ZINCRBY K 1 m"}, {deletes, deleteIt}},
	"script":       {{reads, "GET K"}, {counts, "EVAL return(redis.call('INCR',KEYS[1])) 1 K"}},
	"expiry":       {{reads, "PEXPIRETIME K"}, {sets, "SET K v PXAT #"}, {deletes, deleteIt}},
	"stream":       {{reads, "XLEN K"}, {adds, "XADD K * f v"}, {deletes, deleteIt}},
	"group":        {{reads, "XPENDING K g"}, {counts, "XREADGROUP GROUP g c COUNT 1 STREAMS K >"}},
	"hll":          {{addsToHLL, "PFADD K #"}},
}

type input struct {
	effect effect
	unique int64
}

// unknown is the output of a command that may or may not have run.
const unknown = int64(-1)

// modelFrom returns the model of a key. An evictable one may have become zero before any operation.
func modelFrom(initial int64, evictable bool) porcupine.Model {
	if !evictable {
		return porcupine.Model{
			Init: func() any { return initial },
			Step: func(state, in, out any) (bool, any) { return step(state.(int64), in.(input), out.(int64)) },
		}
	}
	model := porcupine.NondeterministicModel{
		Init: func() []any { return []any{initial} },
		Step: func(state, in, out any) (next []any) {
			for _, number := range []int64{state.(int64), 0} {
				if possible, after := step(number, in.(input), out.(int64)); possible {
					next = append(next, after)
				}
			}
			return next
		},
	}
	return model.ToModel()
}

func step(number int64, op input, answer int64) (possible bool, after int64) {
	switch op.effect {
	case reads:
		return answer == number, number
	case counts:
		return answer == number+1 || answer == unknown, number + 1
	case adds:
		return true, number + 1
	case sets:
		return true, op.unique
	}
	return answer == unknown || (answer == 1) == (number != 0), 0
}

// A history records the clients' commands on each key, and the replies.
type history struct {
	keys   []string
	kindOf map[string]string
	began  time.Time
	unique atomic.Int64
	// evictable is what the nodes' policies cover.
	evictable store.Evictable

	mu            sync.Mutex
	initial       map[string]int64
	calls         map[string][]porcupine.Operation
	hllElements   map[string][]any
	checked       int
	unexpectedErr error
}

func newHistory(tags []string) *history {
	h := &history{kindOf: map[string]string{}, began: time.Now(), initial: map[string]int64{}}
	h.unique.Store(9e12) // as an expiry, centuries away
	for _, tag := range tags {
		for kind := range kinds {
			for i := range keysPerKind {
				key := fmt.Sprint(tag, kind, i)
				h.keys, h.kindOf[key] = append(h.keys, key), kind
			}
		}
	}
	slices.Sort(h.keys)
	h.calls, h.hllElements = map[string][]porcupine.Operation{}, map[string][]any{}
	return h
}

func (h *history) mayMiss(key string) bool { return h.evictable.Covers(h.kindOf[key] == "expiry") }

// renewGroups gives every group a full stream to read, and begins their counts anew.
func (h *history) renewGroups(client *redis.Client) error {
	const renew = `redis.call('DEL', KEYS[1])
		for i = 1, ARGV[1] do redis.call('XADD', KEYS[1], i..'-1', 'f', 'v') end
		return redis.call('XGROUP', 'CREATE', KEYS[1], 'g', 0)`
	for _, key := range h.keys {
		if used, begun := h.initial[key]; h.kindOf[key] == "group" && (!begun || used > streamEntries/4 || used == 0 && h.mayMiss(key)) {
			if err := client.Eval(context.Background(), renew, []string{key}, streamEntries).Err(); err != nil {
				return err
			}
			h.initial[key] = 0
		}
	}
	return nil
}

// runClient sends random commands from one client until ctx ends. It only reads the keys with the spared tags.
func (h *history) runClient(ctx context.Context, client *redis.Client, random *rand.Rand, spared []string) {
	for pace := time.Tick(2 * time.Millisecond); ctx.Err() == nil; <-pace {
		key := h.keys[random.IntN(len(h.keys))]
		choices := kinds[h.kindOf[key]]
		op := choices[random.IntN(len(choices))]
		if op.effect == deletes && random.IntN(10) > 0 {
			op = choices[1]
		}
		if op.effect != reads && slices.ContainsFunc(spared, func(tag string) bool { return strings.HasPrefix(key, tag) }) {
			continue
		}
		_, _ = h.do(client, key, op) // do has recorded the outcome
	}
}

var firstNumber = regexp.MustCompile(`(?:^|[ \[])(\d+)`)

func (h *history) do(client *redis.Client, key string, op operation) (int64, error) {
	in := input{op.effect, h.unique.Add(1)}
	var args []any
	for word := range strings.SplitSeq(op.command, " ") {
		args = append(args, cmp.Or(map[string]string{"K": key, "#": fmt.Sprint(in.unique)}[word], word))
	}
	call := porcupine.Operation{Input: in, Call: int64(time.Since(h.began))}
	reply, err := client.Do(context.Background(), args...).Result()
	call.Return = int64(time.Since(h.began))

	// No number at all, as for a missing key, is zero.
	var number int64
	if match := firstNumber.FindStringSubmatch(fmt.Sprint(reply)); match != nil {
		number = must.Get(strconv.ParseInt(match[1], 10, 64))
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case err == nil || errors.Is(err, redis.Nil):
		call.Output, err = number, nil
	case strings.HasPrefix(err.Error(), "NOGROUP ") && h.mayMiss(key):
		call.Input, call.Output, number, err = input{effect: reads}, int64(0), 0, nil
	case didNotRun(err), op.effect == reads, op.effect == addsToHLL:
		return 0, err
	case strings.HasPrefix(err.Error(), "NOGROUP "):
		h.unexpectedErr = fmt.Errorf("%w: %q found its group gone", errNotLinearizable, args)
		return 0, err
	case errors.As(err, new(redis.Error)) && !strings.Contains(err.Error(), "may or may not have run"):
		h.unexpectedErr = fmt.Errorf("%q: %w", args, err)
		return 0, err
	default:
		call.Output, call.Return = unknown, 1<<62
	}
	if op.effect == addsToHLL {
		h.hllElements[key] = append(h.hllElements[key], in.unique)
	} else {
		h.calls[key] = append(h.calls[key], call)
	}
	return number, err
}

func didNotRun(err error) bool {
	var failed *net.OpError
	return errors.As(err, &failed) && failed.Op == "dial" ||
		slices.ContainsFunc([]string{"TRYAGAIN ", "LOADING ", "OOM "}, func(code string) bool { return strings.HasPrefix(err.Error(), code) })
}

var errNotLinearizable = errors.New("a write was lost, doubled or reordered")

// verify reads every key one last time, checks that each one's history is linearizable, and begins a new history
// from there. No client may be running.
func (h *history) verify(client *redis.Client) error {
	for _, key := range h.keys {
		if h.kindOf[key] == "hll" {
			if elements := h.hllElements[key]; len(elements) > 0 && !h.mayMiss(key) {
				if grew, err := client.PFAdd(context.Background(), key, elements...).Result(); err != nil || grew != 0 {
					return errors.Join(err, fmt.Errorf("%w: %q lacks elements", errNotLinearizable, key))
				}
			}
			h.checked, h.hllElements[key] = h.checked+len(h.hllElements[key]), nil
			continue
		}
		final, err := h.do(client, key, kinds[h.kindOf[key]][0])
		if err != nil {
			return err
		}
		switch porcupine.CheckOperationsTimeout(modelFrom(h.initial[key], h.mayMiss(key)), h.calls[key], time.Minute) {
		case porcupine.Illegal:
			return fmt.Errorf("%w: %q from %d: %v", errNotLinearizable, key, h.initial[key], h.calls[key])
		case porcupine.Unknown:
			return fmt.Errorf("the history of %q is too tangled to check", key)
		}
		h.checked, h.initial[key], h.calls[key] = h.checked+len(h.calls[key]), final, nil
	}
	return h.unexpectedErr
}
