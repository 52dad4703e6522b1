package control

import (
	"errors"
	"fmt"
	"slices"
)

// A FleetKind says who places a fleet's keys. It is fixed when the fleet is created.
type FleetKind string

// The kinds of fleet.
const (
	// Ring fleets are standalone nodes whose keys Foreshard places, routes and moves.
	Ring FleetKind = "ring"
	// Cluster fleets are a Redis Cluster or Valkey Cluster. The placement is a record of the cluster's own.
	Cluster FleetKind = "cluster"
	// Watched fleets are sharded by something else. Foreshard reports on them, and neither routes nor moves.
	Watched FleetKind = "watched"
)

// Kind returns the fleet's kind, which is Ring until the fleet is created.
func (s *State) Kind() FleetKind {
	if s.kind == "" {
		return Ring
	}
	return s.kind
}

// kindOf derives the kind from the two marks that records and snapshots store.
func kindOf(cluster, watched bool) FleetKind {
	switch {
	case cluster:
		return Cluster
	case watched:
		return Watched
	}
	return Ring
}

// CheckRoutable says why no proxy or router may serve a fleet of this kind, or is nil.
func (k FleetKind) CheckRoutable() error { return k.rules().checkRoutable() }

// CheckNodesEditable says why nodes cannot be added, replaced or removed through Foreshard, or is nil.
func (k FleetKind) CheckNodesEditable() error { return k.rules().checkNodesEditable() }

// rules are the part of the fold that differs between the kinds of fleet.
type rules interface {
	checkRoutable() error
	checkMovable() error
	checkNodesEditable() error
	// checkNode reports what is wrong with a node that is to be at this index of s.Nodes.
	checkNode(s *State, at int, node Node) error
	// apply folds a record that is about a move, or that only this kind has.
	apply(s *State, offset int64, r Record) error
}

func (k FleetKind) rules() rules {
	switch k {
	case Cluster:
		return clusterRules{}
	case Watched:
		return watchedRules{}
	}
	return ringRules{}
}

type ringRules struct{}

func (ringRules) checkRoutable() error      { return nil }
func (ringRules) checkMovable() error       { return nil }
func (ringRules) checkNodesEditable() error { return nil }

func (ringRules) checkNode(s *State, at int, node Node) error {
	if err := node.Validate(); err != nil {
		return err
	}
	for i, other := range s.Nodes {
		if i != at && other.Addr == node.Addr {
			return fmt.Errorf("nodes %s and %s have the same address, %s", other.Name, node.Name, node.Addr)
		}
	}
	return nil
}

func (ringRules) apply(s *State, offset int64, r Record) error {
	switch r.Kind {
	case KindRehash:
		return s.rehash(offset, r)
	case KindHome:
		return s.goHome(offset, r)
	case KindLeaveHome:
		s.Home = false
		return nil
	}
	return s.advance(offset, r, ringSteps, s.advanceInRing)
}

type clusterRules struct{}

func (clusterRules) checkRoutable() error {
	return errors.New("the fleet is a cluster, which routes its own clients: connect them to it directly")
}

func (clusterRules) checkMovable() error { return nil }

func (clusterRules) checkNodesEditable() error {
	return errors.New("a cluster's nodes are the cluster's to change: use `redis-cli --cluster`, and Foreshard follows")
}

// checkNode takes the name and the address as they are, since the cluster gives them.
func (clusterRules) checkNode(_ *State, _ int, node Node) error { return node.validateAttributes() }

func (clusterRules) apply(s *State, offset int64, r Record) error {
	if r.Kind == KindObserve {
		return s.observe(offset, r)
	}
	return s.advance(offset, r, clusterSteps, s.advanceInCluster)
}

type watchedRules struct{ ringRules }

var errWatched = errors.New("the fleet's keys are sharded by something else, so Foreshard only watches it: " +
	"to let it route and move them, run `foreshard adopt`, and start a new fleet")

func (watchedRules) checkRoutable() error { return errWatched }
func (watchedRules) checkMovable() error  { return errWatched }

func (watchedRules) apply(*State, int64, Record) error { return errWatched }

func (w watchedRules) checkNode(s *State, at int, node Node) error {
	if !s.EventsOnly() {
		return w.ringRules.checkNode(s, at, node)
	}
	return node.ValidateWithoutAddr()
}

// EventsOnly reports whether the fleet is watched through events alone. Its nodes have no
// address, and need not be Redis.
func (s *State) EventsOnly() bool { return s.eventsOnly }

func withoutAddrs(nodes []Node) bool {
	return len(nodes) > 0 && !slices.ContainsFunc(nodes, func(n Node) bool { return n.Addr != "" })
}
