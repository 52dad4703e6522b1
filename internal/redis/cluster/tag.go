package cluster

import (
	"fmt"
	"sync"

	"github.com/foreshard/foreshard/pkg/ring"
)

var tags = sync.OnceValue(func() (tags [ring.DefaultSlots]string) {
	for n, missing := 0, len(tags); missing > 0; n++ {
		tag := fmt.Sprint("{", n, "}")
		if slot := ring.ClusterSpace().Slot([]byte(tag)); tags[slot] == "" {
			tags[slot], missing = tag, missing-1
		}
	}
	return tags
})

// Tag returns a hash tag for the keys of a slot.
func Tag(slot ring.Slot) string { return tags()[slot] }
