package server

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// bulkPage is the COUNT of the scans that the proxy makes for itself.
	bulkPage = "1000"
	// maxPages is how many pages of nodes go into one reply.
	maxPages    = 16
	syncTimeout = time.Second
)

func (s *session) scan() {
	number, err := strconv.ParseUint(string(s.Args[1]), 10, 64)
	if err != nil {
		s.refuse("ERR invalid cursor")
		return
	}
	options, wanted := s.Args[2:], 10
	for at := 0; at+1 < len(options); at += 2 {
		if command.Is(options[at], "count") {
			wanted, _ = strconv.Atoi(string(options[at+1])) // the node refuses what is no number
		}
	}
	at := decodeCursor(number, s.Control.State().Epoch)
	keys, done, err := s.scanPages(&at, options, wanted)
	number = at.encode()
	if done {
		number = 0
	}
	s.answerOrFail(resp.AppendValues(nil, resp.AppendBulk(nil, strconv.FormatUint(number, 10)), resp.AppendValues(nil, keys...)), err)
}

// scanPages reads at least one page, and continues with the next node while it has fewer keys than wanted. Later
// rounds have few keys to find, and read large pages in order to finish before the next move.
func (s *session) scanPages(at *scanCursor, options [][]byte, wanted int) (keys []resp.Value, done bool, err error) {
	for pages := 0; ; pages++ {
		node, slots := s.nextNode(at)
		if node == "" {
			return keys, true, nil
		}
		if at.node > maxScannedNodes {
			return nil, false, resp.Error(fmt.Sprintf("ERR a scan can cover %d nodes at most", maxScannedNodes+1))
		}
		rescan := at.span != firstRound
		if pages == maxPages || pages > 0 && !rescan && (at.position != 0 || len(keys) >= wanted) {
			return keys, false, nil
		}
		if rescan {
			options = append(slices.Clip(options), []byte("COUNT"), []byte(bulkPage))
		}
		page, state, err := s.scanNode(node, &at.position, options)
		if err != nil {
			return nil, false, err
		}
		keys = append(keys, slices.DeleteFunc(page, func(key resp.Value) bool { return !slots.Contains(state.Space().Slot(key.Bytes())) })...)
		if at.position == 0 {
			at.node++
		}
	}
}

// nextNode advances the cursor to the next node to scan, and returns the slots wanted from it. At the end of the
// scan, node is empty.
func (s *session) nextNode(at *scanCursor) (node string, slots ring.Ranges) {
	for {
		state := s.Control.State()
		// Another proxy may have served a page by a later placement.
		if at.epoch > state.Epoch || at.node >= len(state.Nodes) && slices.ContainsFunc(state.Moves, (*control.Move).Transferring) {
			ctx, cancel := context.WithTimeout(s.routingCtx, syncTimeout)
			_, _ = s.Control.Sync(ctx) // a scan must end while Kafka is down, too
			cancel()
			state = s.Control.State()
		}
		s.history.observe(state)
		movedSince, known := s.history.movedBetween(at.epoch, state.Epoch)
		switch {
		case !known || at.epoch > state.Epoch:
			*at = scanCursor{epoch: state.Epoch, span: firstRound}
		case at.node < len(state.Nodes):
		case len(movedSince) == 0:
			return "", nil
		default:
			*at = scanCursor{epoch: state.Epoch, span: min(state.Epoch-at.epoch, fullRescan)}
		}
		slots = ring.Ranges{{First: 0, Last: ring.Slot(state.Space().Len() - 1)}}
		if at.span < fullRescan {
			if moved, known := s.history.movedBetween(at.epoch-at.span, at.epoch); known {
				slots = moved
			}
		}
		node = state.Nodes[at.node].Name
		if at.position != 0 || ownsAny(state, node, slots) {
			return node, slots
		}
		at.node++
	}
}

func ownsAny(state *control.State, node string, slots ring.Ranges) bool {
	for slot := range slots.All() {
		if state.Placement.Owner(slot) == node {
			return true
		}
	}
	return false
}

// scanNode reads one page, and returns those of its keys that the node owned at the time.
func (s *session) scanNode(node string, position *uint64, options [][]byte) ([]resp.Value, *control.State, error) {
	at, run := scanPosition{node, *position}, ""
	reply, state, err := s.queryKeyspace(node, routing.Request{Bind: func(runID string) []byte {
		from := at.position
		if s.scanRuns.isStale(at, runID) {
			from = 0
		}
		run = runID
		return resp.AppendCommand(nil, append([][]byte{[]byte("SCAN"), strconv.AppendUint(nil, from, 10)}, options...)...)
	}})
	if err != nil {
		return nil, nil, err
	}
	parts := reply.Elements()
	*position = uint64(parts[0].Int())
	s.scanRuns.remove(at)
	if *position != 0 {
		s.scanRuns.add(scanPosition{node, *position}, run)
	}
	return ownedKeys(state, node, parts[1].Elements()), state, nil
}

// queryKeyspace runs commands over all of a node's keys. It returns the last reply, and the state that tells the
// keys which the node owns from a move's copies.
func (s *session) queryKeyspace(node string, request routing.Request) (reply resp.Value, state *control.State, err error) {
	m := make(replyChan, 1+request.More)
	request.To = m
	state, err = s.sender.SendKeyspaceQuery(s.routingCtx, node, request)
	if err != nil {
		return nil, nil, err
	}
	for range 1 + request.More {
		reply, err = s.await(m)
		if err != nil {
			break
		}
	}
	return reply, state, err
}

func ownedKeys(state *control.State, node string, keys []resp.Value) []resp.Value {
	return slices.DeleteFunc(keys, func(key resp.Value) bool { return isOwn(key.Bytes()) || state.Placement.Lookup(key.Bytes()) != node })
}
