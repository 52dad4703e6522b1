package store

import (
	"slices"
	"strings"

	"github.com/foreshard/foreshard/pkg/ring"
)

// IsGathering reports whether key begins with a prefix that is being added to the fleet.
func IsGathering(space ring.Space, key string) bool {
	return slices.ContainsFunc(space.Hashing().Colocate, func(p ring.Prefix) bool {
		return !p.Settled() && !p.Leaving && strings.HasPrefix(key, p.Text)
	})
}

// OnTarget returns the pin as it bears on a move to its node. Keys that a new prefix gathers stop no such move:
// that is how a script's keys, which are there already, come to be in a slot of that node.
func (p Pin) OnTarget(space ring.Space) Pin {
	p.Keys = slices.DeleteFunc(slices.Clone(p.Keys), func(key string) bool { return IsGathering(space, key) })
	return p
}
