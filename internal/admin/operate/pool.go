package operate

import (
	"context"
	"runtime"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A PoolSample is what some of a twemproxy pool's keys show.
type PoolSample struct {
	// Stale of the Keys are on a server where twemproxy does not look for them.
	Keys, Stale int
	// UnsignedChar is the [ring.Twemproxy.UnsignedChar] that fits the keys best. If they do not tell, it is that of this machine.
	UnsignedChar bool
}

// Fits reports whether there are keys, and most are where the pool has them.
func (s PoolSample) Fits() bool { return s.Keys > 0 && 3*s.Stale <= s.Keys }

// SamplePool reads some key names from each node of a fleet that is to be created from a pool. It leaves out nodes that do not answer.
func SamplePool(ctx context.Context, dialer store.Dialer, fleet control.Fleet) (PoolSample, error) {
	homes, stale := map[bool]*ring.Placement{}, map[bool]int{}
	for _, unsigned := range []bool{false, true} {
		pool := *fleet.Hashing.Twemproxy
		pool.UnsignedChar = unsigned
		space, err := ring.Space{}.With(ring.Hashing{Twemproxy: &pool})
		if err != nil {
			return PoolSample{}, err
		}
		homes[unsigned] = space.Home()
	}
	sample := PoolSample{UnsignedChar: runtime.GOOS == "linux" && runtime.GOARCH == "arm64"}
	for _, node := range fleet.Nodes {
		for _, key := range firstKeys(ctx, dialer, node.Addr) {
			sample.Keys++
			for unsigned, home := range homes {
				if home.Lookup([]byte(key)) != node.Name {
					stale[unsigned]++
				}
			}
		}
	}
	if stale[true] != stale[false] {
		sample.UnsignedChar = stale[true] < stale[false]
	}
	sample.Stale = stale[sample.UnsignedChar]
	return sample, nil
}

func firstKeys(ctx context.Context, dialer store.Dialer, addr string) (keys []string) {
	conn, err := dialer.Open(ctx, addr)
	if err != nil {
		return nil
	}
	defer conn.Close()
	for cursor, more := uint64(0), true; more; more = err == nil && cursor != 0 && len(keys) < spotCheckKeys {
		var page []string
		page, cursor, err = conn.Scan(ctx, cursor, pageKeys)
		keys = append(keys, page...)
	}
	return keys
}

// GoHome keeps a pool's slots from moving anywhere but to where twemproxy has them, and plans those moves. It cancels moves
// that lead elsewhere, and leaves out slots that are in a move. It returns the plan's id, which is empty if there is none.
func (o Operator) GoHome(ctx context.Context) (string, error) {
	state, err := o.latest(ctx)
	if err != nil {
		return "", err
	}
	record := control.Record{Kind: control.KindHome}
	if _, err := control.Apply(state, state.Next, record); err != nil {
		return "", control.Refusal{Cause: err}
	}
	home := state.Space().Home()
	homeSlots := home.ByNode()
	for _, server := range state.Pool().Servers {
		switch node, known := state.Node(server.Node); {
		case !known:
			return "", refusef("the pool's server %[1]s has left the fleet: add an empty one with `foreshard node add %[1]s=HOST:PORT`", server.Node)
		case node.Draining:
			return "", refusef("the pool's server %[1]s is draining: run `foreshard node set %[1]s draining=false`", server.Node)
		}
	}
	all := ring.Ranges{{Last: ring.Slot(state.Space().Len() - 1)}}
	transfers := state.TransfersOf(all.Without(state.Busy()), home.Owner)
	if err := o.CheckMoves(ctx, state, transfers); err != nil {
		return "", err
	}
	record.Plan = o.plan("the slots go home, for twemproxy", transfers)
	if state.Home && record.Plan == nil {
		return "", nil
	}
	id, err := o.appendWithPlan(ctx, record)
	for _, m := range slices.DeleteFunc(state.Active(), func(m *control.Move) bool { return !m.Transferring() }) {
		if err == nil && len(m.Slots.Without(homeSlots[m.Copy()])) > 0 {
			_, _ = o.Cancel(ctx, m.ID) // if it has switched meanwhile, a later call brings its slots home
		}
	}
	return id, err
}

// LeaveHome lets a pool's slots move anywhere again.
func (o Operator) LeaveHome(ctx context.Context) error {
	state, err := o.Control.Sync(ctx)
	if err != nil || !state.Home {
		return err
	}
	_, err = o.append(ctx, control.Record{Kind: control.KindLeaveHome})
	return err
}
