package lua

import (
	"encoding/json"

	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// hashingMark begins the argument in which a guard is told the fleet's hashing.
const hashingMark = store.OwnPrefix + "hashing"

// HashingArgument returns what a guarded script must get as its last argument, which the guard takes away. It is nil for
// the default hashing. A guard is thus the same for every fleet, and stays right when a prefix is added.
func HashingArgument(space ring.Space) []byte {
	if space.Hashing().IsZero() {
		return nil
	}
	// Each prefix is followed by its tag, which is empty while its keys are in several slots.
	rules := struct {
		Tag      []int    `json:"tag"`
		Prefixes []string `json:"prefixes"`
	}{[]int{}, []string{}}
	for _, c := range []byte(space.HashTag()) {
		rules.Tag = append(rules.Tag, int(c))
	}
	for _, prefix := range space.Hashing().Colocate {
		tag := ""
		if prefix.Settled() {
			tag = prefix.Tag()
		}
		rules.Prefixes = append(rules.Prefixes, prefix.Text, tag)
	}
	text, _ := json.Marshal(rules) // numbers and strings cannot fail
	return append([]byte(hashingMark), text...)
}
