package ownership

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const askTimeout = 3 * time.Second

// MarkerAt reads the marker of the server at addr.
func MarkerAt(ctx context.Context, dialer store.Dialer, addr string) (store.Marker, error) {
	conn, err := dialer.Open(ctx, addr)
	if err != nil {
		return store.Marker{}, err
	}
	defer conn.Close()
	return conn.Marker(ctx)
}

// CheckFleet compares a ring's log with the nodes that answer, for a process that starts. It fails if the log is behind
// any of them, or if those that are claimed are all another fleet's. Single nodes that are not what the log
// takes them for are only returned, since a planner must be able to start in order to replace them.
func CheckFleet(ctx context.Context, log control.Log, dialer store.Dialer) (wrongNodes []error, err error) {
	state := log.State()
	if state.Kind() != control.Ring {
		return nil, nil
	}
	results, ours := make([]error, len(state.Nodes)), make([]bool, len(state.Nodes))
	markers := make([]store.Marker, len(state.Nodes))
	var checking sync.WaitGroup
	for i, node := range state.Nodes {
		checking.Go(func() {
			asking, cancel := context.WithTimeout(ctx, askTimeout)
			defer cancel()
			if marker, err := MarkerAt(asking, dialer, node.Addr); err == nil {
				markers[i] = marker
				results[i], ours[i] = Check(ctx, log, node.Name, marker), FleetOf(marker) == state.FleetID
			}
		})
	}
	checking.Wait()
	if slices.ContainsFunc(markers, MayBeEvicted) && !slices.ContainsFunc(markers, func(m store.Marker) bool { return stored(m) != "" }) {
		asking, cancel := context.WithTimeout(ctx, askTimeout)
		defer cancel()
		if err := checkEveryNode(asking, log, dialer); CauseOf(err) != "" {
			return nil, err
		}
	}
	for _, result := range results {
		switch cause := CauseOf(result); {
		case cause == LogBehind, cause == OtherFleet && !slices.Contains(ours, true):
			return nil, result
		case cause != "":
			wrongNodes = append(wrongNodes, result)
		}
	}
	return wrongNodes, nil
}
