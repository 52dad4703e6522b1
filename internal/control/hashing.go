package control

import (
	"errors"
	"fmt"

	"github.com/foreshard/foreshard/pkg/ring"
)

// Pool returns the twemproxy pool whose hashing the fleet has, or nil.
func (s *State) Pool() *ring.Twemproxy { return s.Space().Hashing().Twemproxy }

// Space returns the slots that the fleet has once it is created.
func (f *Fleet) Space() (ring.Space, error) {
	space, err := ring.NewSpace(f.Slots)
	if err != nil {
		return space, err
	}
	return space.With(f.Hashing)
}

// createWithHashing completes a create record. A pool begins with every slot at home.
func (s *State) createWithHashing(r Record) (err error) {
	if err := s.create(r); err != nil {
		return err
	}
	s.Placement, err = s.Placement.WithHashing(r.Fleet.Hashing)
	if err != nil {
		return err
	}
	if home := s.Space().Home(); home != nil {
		s.Placement = home
		for _, server := range s.Pool().Servers {
			if s.NodeIndex(server.Node) < 0 {
				return fmt.Errorf("there is no node named %q for the pool's server %q", server.Node, server.Name)
			}
		}
	}
	return s.setDatabase(r.Fleet.Database)
}

func (s *State) setDatabase(number int) error {
	if number < 0 || number > 0 && s.Pool() == nil {
		return errors.New("only a twemproxy pool can be in a database other than 0")
	}
	s.Database = number
	return nil
}

// NodeDatabase returns the database that has the fleet's keys. A pool shares its servers with whatever uses the others.
func (s *State) NodeDatabase() (number int, shared bool) { return s.Database, s.Pool() != nil }
