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

// stillnessWait is for how long a command about all keys begins again while slots keep moving.
const stillnessWait = 10 * time.Second

var (
	errMoved    = errors.New("slots keep moving while the keys are being read")
	bulkOptions = [][]byte{[]byte("COUNT"), []byte(bulkPage)}
)

// underOnePlacement calls attempt for the owners of slots, again if it finds that one has moved.
func (s *session) underOnePlacement(attempt func(state *control.State, owners []string) error) error {
	for began := time.Now(); ; {
		state := s.Control.State()
		var owners []string
		for node := range state.Placement.ByNode() {
			owners = append(owners, node)
		}
		if err := attempt(state, owners); !errors.Is(err, errMoved) || time.Since(began) > stillnessWait {
			return err
		}
	}
}

// unmoved passes err on, or says that the placement has changed.
func unmoved(first, now *control.State, err error) error {
	if err == nil && now.Placement != first.Placement {
		return errMoved
	}
	return err
}

func (s *session) listKeys() {
	var keys []resp.Value
	err := s.underOnePlacement(func(first *control.State, owners []string) error {
		keys = nil
		for _, node := range owners {
			reply, state, err := s.survey(node, s.Frame, 0)
			if err := unmoved(first, state, err); err != nil {
				return err
			}
			keys = append(keys, owned(state, node, reply.Elements())...)
		}
		return nil
	})
	s.report(resp.AppendValues(nil, keys...), err)
}

func (s *session) countKeys() {
	count, err := s.fleetSize()
	s.report(resp.AppendInt(nil, count), err)
}

func (s *session) fleetSize() (total int64, err error) {
	err = s.underOnePlacement(func(first *control.State, owners []string) error {
		total = 0
		for _, node := range owners {
			count, err := s.nodeSize(first, node)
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

// nodeSize takes the node's word, unless it may hold a copy. Its tokens tell of moves that this
// proxy has not heard of yet.
func (s *session) nodeSize(first *control.State, node string) (int64, error) {
	reply, state, err := s.survey(node, sizeCommands, 4)
	if err := unmoved(first, state, err); err != nil {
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
		if err := unmoved(first, state, err); err != nil {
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
			reply, state, err := s.survey(nodes[at].Name, s.Frame, 0)
			if err != nil || reply.Null() {
				break
			}
			if len(owned(state, nodes[at].Name, []resp.Value{reply})) > 0 {
				s.answer(reply)
				return
			}
		}
	}
	// The nodes have next to nothing but copies and Foreshard's own keys.
	found := resp.Value(s.null(nullString))
	err := s.eachPage(func(keys []resp.Value) (more bool, err error) {
		found = keys[rand.IntN(len(keys))]
		return false, nil
	})
	s.report(found, err)
}

// eachPage scans the fleet for as long as visit wants more.
func (s *session) eachPage(visit func(keys []resp.Value) (more bool, err error)) error {
	at := cursorOf(0, s.Control.State().Epoch)
	for more := true; more; {
		keys, done, err := s.scanOn(&at, bulkOptions, 1)
		if err == nil && len(keys) > 0 {
			more, err = visit(keys)
		}
		if err != nil || done {
			return err
		}
	}
	return nil
}

// flushKeys deletes key by key. The nodes' own FLUSHALL would take the fence's markers and the
// migrators' tokens with it, and would miss keys that move from one node to another meanwhile.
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
		m := make(mailbox, len(keys))
		for _, key := range keys {
			unlink := resp.AppendCommand(nil, []byte("UNLINK"), key.Bytes())
			m.expect(s.sender.Send(s.routing, &routing.Request{Slot: s.space.Slot(key.Bytes()), Commands: unlink, To: m}))
		}
		s.flush()
		for range keys {
			err = cmp.Or(err, (<-m).err)
		}
		return true, err
	})
	done()
	if err != nil && begun {
		err = unanswered{err}
	}
	s.report(ok, err)
}
