package cluster

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// sampledElements is how many elements stand for a whole hash, set or list. Looking at all would block the node.
const sampledElements = "64"

// ForSlots returns the command CLUSTER subcommand SLOT rest… for each slot.
func ForSlots(slots []ring.Slot, subcommand string, rest ...string) [][]string {
	commands := make([][]string, len(slots))
	for i, slot := range slots {
		commands[i] = append([]string{"CLUSTER", subcommand, fmt.Sprint(slot)}, rest...)
	}
	return commands
}

// CountKeys returns how many keys a server holds of each slot, whether it owns the slot or not.
func CountKeys(ctx context.Context, server store.Server, slots []ring.Slot) ([]int, error) {
	counts := make([]int, len(slots))
	return counts, server.Each(ctx, ForSlots(slots, "COUNTKEYSINSLOT"), func(i int, reply resp.Value) { counts[i] = int(reply.Int()) })
}

// ListKeys returns up to limit keys of each slot.
func ListKeys(ctx context.Context, server store.Server, slots []ring.Slot, limit int) ([][]string, error) {
	keys := make([][]string, len(slots))
	return keys, server.Each(ctx, ForSlots(slots, "GETKEYSINSLOT", strconv.Itoa(limit)), func(i int, reply resp.Value) {
		for _, key := range reply.Elements() {
			keys[i] = append(keys[i], key.Text())
		}
	})
}

// SizeKeys returns about how much memory each key takes, and zero for one that is not there.
// Unless it is thorough, it judges a hash, set or list by some of its elements.
func SizeKeys(ctx context.Context, server store.Server, keys []string, thorough bool) ([]int, error) {
	samples := sampledElements
	if thorough {
		samples = "0"
	}
	commands, sizes := make([][]string, len(keys)), make([]int, len(keys))
	for i, key := range keys {
		commands[i] = []string{"MEMORY", "USAGE", key, "SAMPLES", samples}
	}
	err := server.Each(ctx, commands, func(i int, reply resp.Value) { sizes[i] = int(reply.Int()) })
	if Redirected(err) {
		err = nil
	}
	return sizes, err
}

// SizesUnseen says what is lost on a server that forbids MEMORY USAGE.
func SizesUnseen(addr string) string {
	return addr + " does not allow MEMORY USAGE, so its keys are taken to be of equal size"
}

// Forbidden reports whether err is a server's word that it lacks a command, or that the user may not run it.
func Forbidden(err error) bool { return errors.Is(err, store.ErrUnsupported) }

// Redirected reports whether err is a server's word that a key is another's.
func Redirected(err error) bool {
	refusal, _ := errors.AsType[resp.Error](err)
	return refusal.Code() == "MOVED" || refusal.Code() == "ASK"
}
