package control

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/pkg/ring"
)

// A fleet's prefixes change in steps of which none gives a key another node. So a router that has yet to read one
// routes as the others do, and needs no fence. A rehash record puts a prefix's keys into a few slots of the nodes that
// have them, and ordinary moves carry those slots. Once the keys are on the right nodes, the fold settles the prefix.

// Rehash returns the record that gives the fleet these prefixes, and admits the plan, which may be nil.
func Rehash(prefixes []ring.Prefix, plan *Plan) Record {
	return Record{Kind: KindRehash, Colocate: prefixes, Plan: plan}
}

// RoutesAlike reports whether the slot that a key had in an earlier state of the same reader is sure to be on the key's node in s.
func (s *State) RoutesAlike(earlier *State) bool {
	return s.rehashes == earlier.rehashes || s.rehashes == earlier.rehashes+1 && s.rehashedAt == s.Epoch
}

func (s *State) rehash(offset int64, r Record) error {
	if s.Home {
		return errHome
	}
	if active := s.Active(); len(active) > 0 {
		return fmt.Errorf("move %s is still %s, and prefixes change only between moves: wait for it, or cancel or finish it", active[0].ID, active[0].Phase)
	}
	if err := s.setPrefixes(r.Colocate); err != nil || r.Plan == nil {
		return err
	}
	return s.admit(offset, r)
}

// setPrefixes changes nothing if it fails.
func (s *State) setPrefixes(prefixes []ring.Prefix) error {
	hashing := s.Space().Hashing()
	texts := make([]string, 0, len(prefixes)+len(hashing.Colocate))
	for _, prefix := range slices.Concat(hashing.Colocate, prefixes) {
		texts = append(texts, prefix.Text)
	}
	texts = slices.Compact(slices.Sorted(slices.Values(texts)))
	hashing.Colocate = prefixes
	next, err := s.Placement.WithHashing(hashing)
	if err != nil {
		return err
	}
	for i, text := range texts {
		if i > 0 && strings.HasPrefix(text, texts[i-1]) {
			return fmt.Errorf("prefix %q begins with %q: remove the one that the fleet has first", text, texts[i-1])
		}
		before, after := s.Space().PrefixSlots(text), next.Space().PrefixSlots(text)
		for slot := range ring.Slot(s.Space().Len()) {
			if s.Placement.Owner(before(slot)) != next.Owner(after(slot)) {
				return fmt.Errorf("the placement has changed meanwhile, so keys that begin with %q would be on the wrong node: try again", text)
			}
		}
	}
	s.Placement = next
	return nil
}

// settlePrefixes ends the change of prefixes once their keys are on the nodes where they stay.
func (s *State) settlePrefixes() {
	prefixes := s.Space().Hashing().Colocate
	if !slices.ContainsFunc(prefixes, func(p ring.Prefix) bool { return !p.Settled() }) || len(s.Active()) > 0 {
		return
	}
	_ = s.setPrefixes(ring.Settle(prefixes)) // it fails while a move is missing
}

// noteRehash raises the epoch if the record has changed the prefixes, so that the nodes' records follow.
func (s *State) noteRehash(before *State, r Record) {
	if !before.Created() || s.Space() == before.Space() {
		return
	}
	switch {
	case r.Kind != KindRecover && s.Epoch == before.Epoch:
		s.Epoch++
		s.rehashes, s.rehashedAt = before.rehashes+1, s.Epoch
	case s.Space().Equal(before.Space()):
		s.rehashes, s.rehashedAt = before.rehashes, 0
	default: // slots may have changed their owners too
		s.rehashes, s.rehashedAt = before.rehashes+1, 0
	}
}

var errHome = errors.New("the fleet's slots are kept at home for twemproxy: once that is stopped, `foreshard home --leave` lets them move again")

// goHome keeps slots from moving anywhere but home, and admits the record's plan.
func (s *State) goHome(offset int64, r Record) error {
	if s.Pool() == nil {
		return errors.New("the fleet was not created with --twemproxy, so its slots have no home")
	}
	if prefixes := s.Space().Hashing().Colocate; len(prefixes) > 0 {
		return fmt.Errorf("twemproxy would not find the keys that begin with %[1]q: run `foreshard colocate remove %[1]q` first", prefixes[0].Text)
	}
	s.Home = true
	if r.Plan == nil {
		return nil
	}
	return s.admit(offset, r)
}

// checkHome refuses to give a node slots whose home is another, while they are kept at home.
func (s *State) checkHome(slots ring.Ranges, to string) error {
	if s.Home && len(slots.Without(s.Space().Home().ByNode()[to])) > 0 {
		return errHome
	}
	return nil
}
