package ring

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"
)

const (
	// MaxPrefixes is the most prefixes that a [Hashing] colocates.
	MaxPrefixes    = 64
	maxPrefixBytes = 256
)

// A Prefix keeps all keys that begin with its text in one slot: that of its [Prefix.Tag].
type Prefix struct {
	Text string `json:"prefix"`
	// Group, if set, is hashed in place of Text, so that several prefixes can share a slot.
	Group string `json:"group,omitempty"`
	// Via is set while the prefix is being added to a fleet, or removed from it. Its keys are then in these few slots,
	// so that ordinary moves can carry them. Each has the keys that would be in its ranges without the prefix.
	Via map[Slot]Ranges `json:"via,omitempty"`
	// Leaving is set if it is being removed.
	Leaving bool `json:"leaving,omitempty"`
}

// Settled reports whether the prefix's keys are all in one slot.
func (p Prefix) Settled() bool { return len(p.Via) == 0 }

// Tag returns the hash tag whose slot the prefix's keys have.
func (p Prefix) Tag() string { return cmp.Or(p.Group, p.Text) }

// Settle returns the prefixes as they are once each has been added or removed.
func Settle(prefixes []Prefix) (settled []Prefix) {
	for _, p := range prefixes {
		if !p.Leaving {
			settled = append(settled, Prefix{Text: p.Text, Group: p.Group})
		}
	}
	return settled
}

// AddPrefixes returns the settled prefixes with those of the groups, in order. A group is one prefix,
// or several with commas between them, whose keys all share one slot.
func AddPrefixes(prefixes []Prefix, groups ...string) ([]Prefix, error) {
	prefixes = Settle(prefixes)
	for _, group := range groups {
		texts := slices.Sorted(strings.SplitSeq(group, ","))
		var tags []string // of the prefixes that have keys in common with the group
		for _, text := range texts {
			if err := checkPrefix(text); err != nil {
				return nil, err
			}
			for _, p := range prefixes {
				if strings.HasPrefix(text, p.Text) || strings.HasPrefix(p.Text, text) {
					tags = append(tags, p.Tag())
				}
			}
		}
		tag := append(tags, texts...)[0]
		for _, p := range prefixes {
			if slices.Contains(tags, p.Tag()) {
				texts = append(texts, p.Text)
			}
		}
		prefixes = slices.DeleteFunc(prefixes, func(p Prefix) bool { return slices.Contains(tags, p.Tag()) })
		prefixes = append(prefixes, groupOf(tag, texts)...)
	}
	slices.SortFunc(prefixes, byText)
	return prefixes, nil
}

// groupOf leaves out the texts that begin with another.
func groupOf(tag string, texts []string) (group []Prefix) {
	for _, text := range slices.Sorted(slices.Values(texts)) {
		switch {
		case len(group) > 0 && strings.HasPrefix(text, group[len(group)-1].Text):
		case text == tag:
			group = append(group, Prefix{Text: text})
		default:
			group = append(group, Prefix{Text: text, Group: tag})
		}
	}
	return group
}

func byText(a, b Prefix) int { return strings.Compare(a.Text, b.Text) }

func checkPrefix(text string) error {
	switch {
	case text == "":
		return errors.New("an empty prefix would put every key in one slot")
	case len(text) > maxPrefixBytes || !utf8.ValidString(text):
		return fmt.Errorf("prefix %.40q is not UTF-8 text of up to %d bytes", text, maxPrefixBytes)
	case strings.HasSuffix(text, "*"):
		return fmt.Errorf("prefix %q is taken as it is, and not as a pattern: leave out the *", text)
	}
	return nil
}

// Colocated returns the prefixes whose keys are all in one slot.
func (s Space) Colocated() (settled []Prefix) {
	for _, prefix := range s.Hashing().Colocate {
		if prefix.Settled() {
			settled = append(settled, prefix)
		}
	}
	return settled
}

// PrefixSlots returns the function that gives the slot of a key which begins with text, from the slot that
// the key would have if no prefix were colocated.
func (s Space) PrefixSlots(text string) func(Slot) Slot {
	var rule *prefixRule
	if s.custom != nil {
		rule = s.custom.ruleFor([]byte(text))
	}
	return func(slot Slot) Slot {
		switch {
		case rule == nil:
			return slot
		case rule.via == nil:
			return rule.slot
		}
		return rule.via[slot]
	}
}

type prefixRule struct {
	text string
	slot Slot
	// via is by the slot that a key would have without the prefix. It is nil once the prefix is settled.
	via []Slot
}

func (s Space) newPrefixRule(p Prefix) (prefixRule, error) {
	rule := prefixRule{text: p.Text, slot: s.slotOfTag([]byte(p.Tag()))}
	if err := checkPrefix(p.Text); err != nil || p.Settled() {
		return rule, err
	}
	const unset = MaxSlots
	rule.via = slices.Repeat([]Slot{unset}, s.Len())
	for _, to := range slices.Sorted(maps.Keys(p.Via)) {
		for slot := range p.Via[to].All() {
			if int(max(slot, to)) >= s.Len() || rule.via[slot] != unset {
				return rule, fmt.Errorf("prefix %q: the keys of slot %d cannot be in slot %d", p.Text, slot, to)
			}
			rule.via[slot] = to
		}
	}
	if slot := slices.Index(rule.via, unset); slot >= 0 {
		return rule, fmt.Errorf("prefix %q: the keys of slot %d are in no slot", p.Text, slot)
	}
	return rule, nil
}

func (c *customHashing) ruleFor(key []byte) *prefixRule {
	if len(key) == 0 || !c.beginsPrefix[key[0]] {
		return nil
	}
	for i := range c.prefixes {
		if rule := &c.prefixes[i]; len(key) >= len(rule.text) && string(key[:len(rule.text)]) == rule.text {
			return rule
		}
	}
	return nil
}
