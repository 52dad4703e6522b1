// Package ringmove carries out the moves on the control log: it copies, mirrors, verifies,
// freezes, switches and cleans, as docs/migration.md describes. In a cluster it has package
// reshard move the slots.
//
// It may be killed or paused between any two lines. What makes that safe is never a clock: a
// record counts only if the log accepts it, and a write only if the node holds its token.
package ringmove

import (
	"context"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/control"
)

const (
	// lookEvery is how often a migrator looks for work while the log is still.
	lookEvery = 100 * time.Millisecond
	// maxAttempts is how often a transfer is begun before it is given up.
	maxAttempts = 5
	firstRetry  = 250 * time.Millisecond
)

// A Migrator works on the moves away from the nodes that it serves.
type Migrator struct {
	cfg Config
	World
	budget budget

	mu      sync.Mutex
	tasks   int
	held    map[string]int       // moves that a task has in hand
	busy    map[scan]bool        // scans under way
	resting map[string]time.Time // moves that are not to be tried again before then
	serial  int
}

// A scan of a node serves all the moves that need it.
type scan struct {
	node     string
	cleaning bool
	// A rollback has a scan of its own, so that it waits for no move.
	rollback string
}

// New returns a migrator that does nothing until it is run.
func New(cfg Config, world World) *Migrator {
	return &Migrator{
		cfg: cfg, World: world,
		held: map[string]int{}, busy: map[scan]bool{}, resting: map[string]time.Time{},
	}
}

// Run works until ctx ends, and then waits for a freeze that is under way to end too.
func (m *Migrator) Run(ctx context.Context) {
	m.start(nil, func(func()) { m.keepNodes(ctx) })
	for state := m.Control.State(); ctx.Err() == nil; state = m.Control.Wait(ctx, state, lookEvery) {
		if state.Kind() == control.Cluster {
			m.dispatchCluster(ctx)
			continue
		}
		m.abortOverdue(ctx, state)
		m.dispatch(ctx)
	}
	for m.working() {
		m.Clock.Sleep(context.WithoutCancel(ctx), 5*time.Millisecond)
	}
}

// abortOverdue ends any migrator's freeze that has outlived its deadline.
func (m *Migrator) abortOverdue(ctx context.Context, state *control.State) {
	for _, move := range state.Moves {
		if move.Phase == control.Frozen && m.Clock.Now().After(move.Deadline) {
			_, _ = m.append(ctx, move.Abort(control.OverdueFreeze)) // if it is refused, the freeze has ended
		}
	}
}

// dispatch starts a task for each of this migrator's moves that needs one.
func (m *Migrator) dispatch(ctx context.Context) {
	state, idle := m.idleMoves()
	var scans []scan
	batches := map[scan][]*control.Move{}
	room := m.roomOnNodes(state)
	for _, move := range idle {
		need := scan{node: move.Owner()}
		switch {
		case move.Phase == control.Switched:
			m.start([]*control.Move{move}, func(func()) { m.grace(ctx, move.ID, nil) })
			continue
		case move.Forced && move.RollingBack():
			m.start([]*control.Move{move}, func(release func()) { m.forceBack(ctx, move, release) })
			continue
		case move.RollingBack():
			need.rollback = move.ID
		case move.Phase == control.Cleaning:
			need = scan{node: move.Copy(), cleaning: true}
		}
		if m.scanning(need) || !room(move) {
			continue
		}
		if batches[need] == nil {
			scans = append(scans, need)
		}
		batches[need] = append(batches[need], move)
	}
	for _, need := range scans {
		m.setScanning(need, true)
		m.start(batches[need], func(release func()) {
			defer m.setScanning(need, false)
			if need.cleaning {
				m.clean(ctx, need.node, batches[need])
			} else {
				m.transfer(ctx, need.node, batches[need], release)
			}
		})
	}
}

// roomOnNodes returns a function that says whether a move may begin, and counts it if so.
// The log enforces the same limit, among all migrators.
func (m *Migrator) roomOnNodes(state *control.State) func(*control.Move) bool {
	starting := map[string]int{}
	full := func(node string) bool { return state.Transfers(node)+starting[node] >= m.cfg.MovesPerNode }
	return func(move *control.Move) bool {
		if move.Phase != control.Planned || move.Claim != 0 {
			return true
		}
		if state.Paused || full(move.From) || full(move.To) {
			return false
		}
		starting[move.From]++
		starting[move.To]++
		return true
	}
}

func (m *Migrator) idleMoves() (*control.State, []*control.Move) {
	now := m.Clock.Now()
	m.mu.Lock()
	defer m.mu.Unlock()
	for id, until := range m.resting {
		if !now.Before(until) {
			delete(m.resting, id)
		}
	}
	// Read under the lock, the state holds all that a task wrote before it let go of its moves.
	state := m.Control.State()
	return state, state.MovesWhere(func(move *control.Move) bool {
		_, resting := m.resting[move.ID]
		return move.Active() && m.held[move.ID] == 0 && !resting && m.Serves(state.NodeIndex(move.From))
	})
}

// start runs a task that has the given moves in hand until it ends or releases them.
func (m *Migrator) start(moves []*control.Move, task func(release func())) {
	holdAll := func(by int) {
		for _, move := range moves {
			m.hold(move.ID, by)
		}
	}
	holdAll(+1)
	release := sync.OnceFunc(func() { holdAll(-1) })
	m.countTasks(+1)
	m.Clock.Go(func() {
		defer m.countTasks(-1)
		defer release()
		task(release)
	})
}

func (m *Migrator) countTasks(by int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.tasks += by
}

func (m *Migrator) hold(id string, by int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.held[id] += by
	if m.held[id] == 0 {
		delete(m.held, id)
	}
}

func (m *Migrator) working() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.tasks > 0
}

func (m *Migrator) scanning(s scan) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.busy[s]
}

func (m *Migrator) setScanning(s scan, busy bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.busy[s] = true
	if !busy {
		delete(m.busy, s)
	}
}

// rest keeps this migrator away from a move for a while.
func (m *Migrator) rest(id string, d time.Duration) {
	until := m.Clock.Now().Add(d)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.resting[id] = until
}
