package control

import (
	"errors"
	"fmt"

	"github.com/foreshard/foreshard/pkg/ring"
)

// Recover returns the record that gives a ring the nodes and the placement that were found on
// the nodes. The epoch must be above any that a node or a router has seen.
func Recover(fleet Fleet, owned map[string]ring.Ranges, epoch int64) Record {
	return Record{Kind: KindRecover, Action: string(KindRecover), Fleet: &fleet, Owned: owned, Epoch: epoch}
}

// RecoveredSince reports whether a recover record lies between an earlier state of the same reader and s.
func (s *State) RecoveredSince(earlier *State) bool { return s.recovered > earlier.Next }

// recover starts the state anew, and keeps only the audit log. The moves go, since what the log says of them is out of date.
func (s *State) recover(r Record) error {
	switch {
	case r.Fleet == nil || !plainName.MatchString(r.Fleet.ID):
		return errors.New("the fleet has no id")
	case s.Kind() != Ring:
		return fmt.Errorf("the fleet is of the kind %s, and only a ring has a placement to recover", s.Kind())
	case s.Created() && s.FleetID != r.Fleet.ID:
		return fmt.Errorf("the control log is fleet %s's, and the nodes are fleet %s's: recover into an empty --data-dir, or a new --fleet", s.FleetID, r.Fleet.ID)
	case r.Epoch <= s.Epoch:
		return fmt.Errorf("epoch %d is not above the log's, %d", r.Epoch, s.Epoch)
	}
	home := s.Home && r.Fleet.Hashing.Twemproxy != nil && len(r.Fleet.Hashing.Colocate) == 0 // twemproxy may be serving
	*s = State{Next: s.Next, FleetID: r.Fleet.ID, Epoch: r.Epoch, Paused: s.Paused, Home: home, Actions: s.Actions, kind: Ring, recovered: s.Next}
	space, err := r.Fleet.Space()
	if err != nil {
		return err
	}
	for _, node := range r.Fleet.Nodes {
		if err := s.join(node); err != nil {
			return err
		}
	}
	for name := range r.Owned {
		if s.NodeIndex(name) < 0 {
			return fmt.Errorf("there is no node named %q", name)
		}
	}
	s.Placement, err = ring.NewPlacement(space, r.Owned)
	if err != nil {
		return err
	}
	return s.setDatabase(r.Fleet.Database)
}
