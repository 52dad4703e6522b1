package server

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// placementRetryTimeout is how long a command over all keys is retried while slots keep moving.
const placementRetryTimeout = 10 * time.Second

var (
	errMoved    = errors.New("slots keep moving while the keys are being read")
	bulkOptions = [][]byte{[]byte("COUNT"), []byte(bulkPage)}
)

// withStablePlacement calls attempt with the nodes that own slots, and retries it whenever it returns errMoved.
func (s *session) withStablePlacement(attempt func(state *control.State, owners []string) error) error {
	for began := time.Now(); ; {
		state := s.Control.State()
		var owners []string
		for node := range state.Placement.ByNode() {
			owners = append(owners, node)
		}
		if err := attempt(state, owners); !errors.Is(err, errMoved) || time.Since(began) > placementRetryTimeout {
			return err
		}
	}
}

// checkPlacement returns err, or else errMoved if the placement has changed.
func checkPlacement(first, now *control.State, err error) error {
	if err == nil && now.Placement != first.Placement {
		return errMoved
	}
	return err
}

func (s *session) listKeys() {
	var keys []resp.Value
	err := s.withStablePlacement(func(first *control.State, owners []string) error {
		keys = nil
		for _, node := range owners {
			reply, state, err := s.queryKeyspace(node, routing.Request{Commands: s.Frame})
			if err := checkPlacement(first, state, err); err != nil {
				return err
			}
			keys = append(keys, ownedKeys(state, node, reply.Elements())...)
		}
		return nil
	})
	s.answerOrFail(resp.AppendValues(nil, keys...), err)
}

func (s *session) countKeys() {
	count, err := s.fleetKeyCount()
	s.answerOrFail(resp.AppendInt(nil, count), err)
}

func (s *session) fleetKeyCount() (total int64, err error) {
	err = s.withStablePlacement(func(first *control.State, owners []string) error {
		total = 0
		for _, node := range owners {
			count, err := s.nodeKeyCount(first, node)
			total += count
			if err != nil {
				return err
			}
		}
		return nil
	})
	return total, err
}

var sizeCommands = slices.Concat(multiFrame, resp.AppendCommand(nil, "DBSIZE"),
	resp.AppendCommand(nil, "EXISTS", store.MarkerKey, store.TokensKey), resp.AppendCommand(nil, "HGETALL", store.TokensKey), execFrame)

// nodeKeyCount uses DBSIZE, unless the node may hold a move's copy: then it scans. The node's tokens reveal moves
// that this proxy has not read yet.
func (s *session) nodeKeyCount(first *control.State, node string) (int64, error) {
	reply, state, err := s.queryKeyspace(node, routing.Request{Commands: sizeCommands, More: 4})
	if err := checkPlacement(first, state, err); err != nil {
		return 0, err
	}
	replies := reply.Elements()
	holdsCopy := slices.ContainsFunc(state.Moves, func(m *control.Move) bool { return m.Active() && m.Copy() == node })
	for tokens := replies[2].Elements(); len(tokens) >= 2; tokens = tokens[2:] {
		move, ours := store.Token{Name: tokens[0].Text()}.Move(state.FleetID)
		holdsCopy = holdsCopy || ours && state.Move(move) == nil
	}
	if !holdsCopy {
		return replies[0].Int() - replies[1].Int(), nil
	}
	var count int64
	var lastPage map[string]bool // a node repeats keys when its table shrinks: those just behind the cursor
	for position, more := uint64(0), true; more; more = position != 0 {
		keys, state, err := s.scanNode(node, &position, bulkOptions)
		if err := checkPlacement(first, state, err); err != nil {
			return 0, err
		}
		page := make(map[string]bool, len(keys))
		for _, key := range keys {
			if !page[string(key)] && !lastPage[string(key)] {
				count++
			}
			page[string(key)] = true
		}
		lastPage = page
	}
	return count, nil
}

func (s *session) randomKey() {
	const draws = 4
	nodes := s.Control.State().Nodes
	for _, at := range rand.Perm(len(nodes)) {
		for range draws {
			reply, state, err := s.queryKeyspace(nodes[at].Name, routing.Request{Commands: s.Frame})
			if err != nil || reply.Null() {
				break
			}
			if len(ownedKeys(state, nodes[at].Name, []resp.Value{reply})) > 0 {
				s.answer(reply)
				return
			}
		}
	}
	// Every draw found no key, a move's copy or one of Foreshard's own keys: scan instead.
	found := resp.Value(s.null(nullString))
	err := s.eachPage(func(keys []resp.Value) (more bool, err error) {
		found = keys[rand.IntN(len(keys))]
		return false, nil
	})
	s.answerOrFail(found, err)
}

// eachPage scans the fleet for as long as visit wants more.
func (s *session) eachPage(visit func(keys []resp.Value) (more bool, err error)) error {
	at := decodeCursor(0, s.Control.State().Epoch)
	for more := true; more; {
		keys, done, err := s.scanPages(&at, bulkOptions, 1)
		if err == nil && len(keys) > 0 {
			more, err = visit(keys)
		}
		if err != nil || done {
			return err
		}
	}
	return nil
}

// flushKeys deletes key by key. FLUSHALL on the nodes would also delete the fence's markers and the migrators'
// tokens, and would miss keys that move between nodes meanwhile.
func (s *session) flushKeys() {
	if options := s.Args[1:]; len(options) > 1 || len(options) == 1 && !command.Is(options[0], "sync") && !command.Is(options[0], "async") {
		s.refuse(badSyntax)
		return
	}
	done, begun := func() {}, false
	if s.cache != nil {
		done = s.cache.Writing(s.id, nil)
	}
	err := s.eachPage(func(keys []resp.Value) (more bool, err error) {
		begun = true
		s.hashBy(s.currentHashing())
		m := make(replyChan, len(keys))
		for _, key := range keys {
			unlink := resp.AppendCommand(nil, []byte("UNLINK"), key.Bytes())
			m.orSendError(s.sender.Send(s.routingCtx, &routing.Request{Slot: s.space.Slot(key.Bytes()), Commands: unlink, To: m}))
		}
		s.flush()
		for range keys {
			err = cmp.Or(err, (<-m).err)
		}
		return true, err
	})
	done()
	if err != nil && begun {
		err = unknownOutcomeError{err}
	}
	s.answerOrFail(ok, err)
}
