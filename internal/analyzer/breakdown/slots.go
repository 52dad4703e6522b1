package breakdown

import (
	"strconv"
	"strings"

	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/pkg/ring"
)

// minSlotSamples keeps a slot from being named after a tag or a key that was sampled by chance.
const minSlotSamples = 3

// A SlotUser is the tag or the key that uses most of a slot.
type SlotUser struct {
	By Dimension
	Row
}

// SlotUsers returns, for each slot that has one, the tag or key that uses most of a resource. A key is chosen over
// its tag if it is most of the tag's use.
func (s Summary) SlotUsers(kind resource.Kind) map[ring.Slot]SlotUser {
	users := map[ring.Slot]SlotUser{}
	for _, by := range []Dimension{Tag, Key} {
		for _, row := range s.Top(Query{By: by, Sort: kind}) {
			earlier, found := users[row.Slot]
			mostOfTag := by == Key && earlier.By == Tag && row.Of(kind) > earlier.Of(kind)/2
			// One event can sum many accesses, so a large share is evidence too.
			if (!found || mostOfTag) && (row.Samples >= minSlotSamples || row.NodeShare.Of(kind) >= 0.25) {
				users[row.Slot] = SlotUser{by, row}
			}
		}
	}
	return users
}

// Describe names an entry as a sentence does, such as `hash tag {acme}`. A name that could act on a terminal, or
// be taken for part of the sentence, is quoted.
func (d Dimension) Describe(e Entry) string {
	name := e.Name
	if d == Tag {
		name = "{" + name + "}"
	}
	if quoted := strconv.Quote(name); e.Cut {
		name = quoted + "..."
	} else if name == "" || strings.Contains(name, " ") || quoted[1:len(quoted)-1] != name {
		name = quoted
	}
	return [...]string{Tag: "hash tag ", Pattern: "key pattern ", Key: "key ", Command: "command ", Client: "client "}[d] + name
}
