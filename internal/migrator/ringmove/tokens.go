package ringmove

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// An allkeys policy evicts the hash of a node's tokens like any other key. That lets nobody write who could not
// before, since a missing token refuses everyone. What it took is put back here.

const (
	// generationField has a value that is new each time that the hash is created. Only nodes that may evict it have one.
	generationField = "generation/v1"
	// maxRestores is how often in a row something evicted is put back, before the node counts as unable to keep it.
	maxRestores = 4
)

var errEvictsAtOnce = errors.New("it evicts Foreshard's own keys as fast as they are written: raise its maxmemory")

// evictsOwnKeys reports whether an eviction explains a missing token. A flush may too, but on such a
// node that loses only what it was free to lose. A swap of databases does not pass.
func (n *node) evictsOwnKeys() bool {
	return n.evictable() == store.EvictsAny && n.runsFull() && n.latest.CheckStandalone() == nil
}

// withToken makes a call that needs the claim's token on the node, and grants that again if it was evicted.
func (e *Executor) withToken(ctx context.Context, c claims.Claim, n *node, call func() error) error {
	err := call()
	for tries := 0; tries < maxRestores && errors.Is(err, store.ErrRevoked); tries++ {
		if err := e.grantAgain(ctx, c, n); err != nil {
			return err
		}
		err = call()
	}
	return err
}

func (e *Executor) checkToken(ctx context.Context, c claims.Claim, n *node) error {
	return e.withToken(ctx, c, n, func() error {
		_, err := n.Read(ctx, c.Token, nil, 0, 0)
		return err
	})
}

// grantAgain keeps the order of grantToken, and never replaces a successor's token.
func (e *Executor) grantAgain(ctx context.Context, c claims.Claim, n *node) error {
	if err := e.refreshStats(ctx, n); err != nil {
		return err
	}
	if !n.evictsOwnKeys() {
		return store.ErrRevoked
	}
	replication, err := n.Replication(ctx)
	if err != nil {
		return err
	}
	if first := n.firstProfile.Replication.ID; first != "" && first != replication.ID { // it may have synced from another server
		return store.ErrRevoked
	}
	n.lose(store.EvictsAny)
	if err := e.recordOwnership(ctx, n); err != nil {
		return err
	}
	if _, err := n.SwapToken(ctx, store.Token{Name: c.Token.Name}, c.Token.Value); err != nil {
		return err
	}
	// After the token, so that an eviction of the pins that are put back takes that too.
	if _, err := e.tokens(ctx, n); err != nil {
		return err
	}
	if _, err := e.Control.Sync(ctx); err != nil { // a freeze allows no report
		return err
	}
	_, err = e.Claimed(c)
	return err
}

// sealed reports whether one of a switched move's nodes has what it had at the switch, but for evictions.
// An owner that has run ever since gets its seal back.
func (e *Executor) sealed(ctx context.Context, n *node, move *control.Move) (bool, error) {
	seal := store.Seal(e.Control.State().FleetID, move.ID, move.Seal, move.Switches)
	tokens, err := e.tokens(ctx, n)
	if err != nil || slices.Contains(tokens, seal) {
		return err == nil, err
	}
	if n.initial.RunID != move.Run || n.evictable() != store.EvictsAny {
		return false, nil
	}
	if err := e.refreshStats(ctx, n); err != nil || !n.evictsOwnKeys() {
		return false, err
	}
	return true, n.Grant(ctx, seal)
}

// tokens returns the node's tokens. If it has evicted them since this migrator last looked, that first puts back its pins,
// seals and records. The caller has checked whose the node is.
func (e *Executor) tokens(ctx context.Context, n *node) ([]store.Token, error) {
	last, remembered := e.remembered(n.name)
	if !remembered && n.evictable() != store.EvictsAny || n.latest.CheckStandalone() != nil {
		return n.Tokens(ctx)
	}
	restoredTo := last.Token(generationField).Value
	for range 3 * maxRestores { // one turn each to create the hash, to fill it and to see that it has lasted
		marker, err := n.Marker(ctx)
		if err != nil {
			return nil, err
		}
		generation := marker.Token(generationField)
		evicted := remembered && marker.RunID == last.RunID && marker.Evicted != last.Evicted && generation.Value != restoredTo
		switch {
		case generation.Value == "" && (evicted || marker.Evictable == store.EvictsAny):
			_, err = n.SwapToken(ctx, generation, e.uniqueID())
		case evicted:
			restoredTo, err = generation.Value, restoreTokens(ctx, n, last.Tokens, marker)
		default:
			e.remember(n.name, marker)
			return marker.Tokens, nil
		}
		if err != nil {
			return nil, err
		}
	}
	return nil, errEvictsAtOnce
}

// restoreTokens leaves out claims' tokens and the ownership record, which only the log can vouch for.
func restoreTokens(ctx context.Context, n *node, lost []store.Token, now store.Marker) error {
	for _, token := range lost {
		current := now.Token(token.Name)
		switch {
		case token.Name == store.PinCount: // too high a count is corrected by the next script that reaches the limit
			was, _ := strconv.Atoi(token.Value)
			since, _ := strconv.Atoi(current.Value)
			token.Value = strconv.Itoa(was + since)
		case token.IsClaim(), token.Name == ownership.Field, current.Value != "":
			continue
		}
		if _, err := n.SwapToken(ctx, current, token.Value); err != nil {
			return err
		}
	}
	return nil
}

func (e *Executor) remembered(node string) (marker store.Marker, found bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	marker, found = e.markers[node]
	return marker, found
}

// remember keeps a node's tokens for as long as it may evict them.
func (e *Executor) remember(node string, marker store.Marker) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if marker.Evictable == store.EvictsAny {
		e.markers[node] = marker
	} else {
		delete(e.markers, node)
	}
}

func (e *Executor) forgetRemovedNodes(state *control.State) {
	e.mu.Lock()
	defer e.mu.Unlock()
	maps.DeleteFunc(e.markers, func(node string, _ store.Marker) bool { return state.NodeIndex(node) < 0 })
	maps.DeleteFunc(e.sightings, func(node string, _ sighting) bool { return state.NodeIndex(node) < 0 })
}
