package decide

import (
	"fmt"
	"strings"

	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A tag or key is named from this part of a node's load on, and a pattern or command from twice that.
const namedShare = 0.25

// describeUsers says who uses most of a resource on a node, in a clause to end a sentence with. It is empty if no one does.
func (c *Core) describeUsers(node string, kind resource.Kind) string {
	var parts []string
	name := func(by breakdown.Dimension, least float64) bool {
		rows := c.users.Top(breakdown.Query{By: by, Node: node, Sort: kind, Limit: 1})
		if len(rows) == 0 || rows[0].NodeShare.Of(kind) < least {
			return false
		}
		parts = append(parts, fmt.Sprintf("%s is %.0f%% of its %s", by.Describe(rows[0].Entry), 100*rows[0].NodeShare.Of(kind), kind.Title()))
		return true
	}
	// A pattern that nearly all keys have says nothing.
	patterns := c.users.Top(breakdown.Query{By: breakdown.Pattern, Sort: resource.Requests, Limit: 1})
	if !name(breakdown.Key, namedShare) && !name(breakdown.Tag, namedShare) && len(patterns) > 0 && patterns[0].FleetShare.Of(resource.Requests) < 0.9 {
		name(breakdown.Pattern, 2*namedShare)
	}
	if kind == resource.CPU {
		name(breakdown.Command, 2*namedShare)
	}
	if parts == nil || kind == resource.Memory || kind == resource.Writes {
		return ""
	}
	return " (" + strings.Join(parts, ", and ") + ")"
}

// describeSlot names a slot by the tag or key that is most of it, and gives the remedy for its being too large.
func (c *Core) describeSlot(slot ring.Slot, kind resource.Kind) (name, remedy string) {
	name = fmt.Sprint("slot ", slot)
	user, known := c.users.SlotUsers(kind)[slot]
	switch {
	case kind == resource.Memory:
		return name, "split its largest keys or their hash tag"
	case !known || kind == resource.Writes:
		return name, "cache or split its hot key or hash tag"
	case user.By == breakdown.Tag:
		remedy = "split the tag, or read from replicas"
	default:
		remedy = "cache or split the key, or read from replicas"
	}
	return fmt.Sprintf("%s (%s)", user.By.Describe(user.Entry), name), remedy
}
