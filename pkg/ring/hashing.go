package ring

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"
)

// A Hashing says how a fleet's keys get their slots, where that differs from the default.
// It must not be changed once a [Space] has it.
type Hashing struct {
	// Twemproxy keeps each key in a slot of the server that this pool has it on.
	Twemproxy *Twemproxy `json:"twemproxy,omitempty"`
	// Colocate has the prefixes whose keys share a slot, whatever hash tags they have. None begins with another.
	Colocate []Prefix `json:"colocate,omitempty"`
}

// IsZero reports whether h is the default.
func (h Hashing) IsZero() bool { return h.Twemproxy == nil && len(h.Colocate) == 0 }

type customHashing struct {
	Hashing
	pool *pool // nil without Twemproxy
	// hashTag is the two bytes around a hash tag, or empty if keys have none.
	hashTag  string
	prefixes []prefixRule
	// beginsPrefix spares most keys the search of prefixes.
	beginsPrefix [256]bool
}

const redisHashTag = "{}"

// With returns the space that has as many slots as s, and the given hashing in place of its own.
func (s Space) With(h Hashing) (Space, error) {
	s.custom = nil
	if h.IsZero() {
		return s, nil
	}
	if s.cluster {
		return Space{}, errors.New("a cluster gives its keys their slots by itself")
	}
	c := &customHashing{Hashing: h, hashTag: redisHashTag}
	if h.Twemproxy != nil {
		var err error
		c.pool, err = newPool(*h.Twemproxy, s.Len())
		if err != nil {
			return Space{}, err
		}
		c.hashTag = h.Twemproxy.HashTag
	}
	if len(h.Colocate) > MaxPrefixes {
		return Space{}, fmt.Errorf("%d prefixes: a fleet colocates at most %d", len(h.Colocate), MaxPrefixes)
	}
	c.Colocate = slices.SortedFunc(slices.Values(h.Colocate), byText)
	s.custom = c
	for i, prefix := range c.Colocate {
		rule, err := s.newPrefixRule(prefix)
		if err != nil {
			return Space{}, err
		}
		if i > 0 && strings.HasPrefix(prefix.Text, c.Colocate[i-1].Text) {
			return Space{}, fmt.Errorf("prefix %q begins with prefix %q", prefix.Text, c.Colocate[i-1].Text)
		}
		c.prefixes, c.beginsPrefix[prefix.Text[0]] = append(c.prefixes, rule), true
	}
	return s, nil
}

// Hashing returns the space's hashing, with its prefixes in order. The caller must not change it.
func (s Space) Hashing() Hashing {
	if s.custom == nil {
		return Hashing{}
	}
	return s.custom.Hashing
}

// Equal reports whether two spaces have the same slots and hashing.
func (s Space) Equal(other Space) bool {
	return s == other || s.extraBits == other.extraBits && s.cluster == other.cluster && reflect.DeepEqual(s.Hashing(), other.Hashing())
}

// HashTag returns the two bytes that enclose a hash tag. That is "{}" except in a twemproxy
// pool, where it may be empty: keys have no hash tags then.
func (s Space) HashTag() string {
	if s.custom == nil {
		return redisHashTag
	}
	return s.custom.hashTag
}

// Tag returns the part of key that decides its slot: its colocated prefix, or else its hash tag, or else all of it.
func (s Space) Tag(key []byte) []byte {
	if s.custom == nil {
		return Tag(key)
	}
	if rule := s.custom.ruleFor(key); rule != nil && rule.via == nil {
		return key[:len(rule.text)]
	}
	return s.custom.tag(key)
}

// SharesSlot reports whether every key that begins with start is in the slot of start.
func (s Space) SharesSlot(start []byte) bool {
	if s.custom == nil {
		return len(Tag(start)) < len(start)
	}
	if rule := s.custom.ruleFor(start); rule != nil && rule.via == nil {
		return true
	}
	return len(s.custom.tag(start)) < len(start) && !slices.ContainsFunc(s.custom.prefixes, func(rule prefixRule) bool {
		return len(rule.text) > len(start) && strings.HasPrefix(rule.text, string(start))
	})
}

func (c *customHashing) tag(key []byte) []byte {
	if c.hashTag == "" {
		return key
	}
	return between(key, c.hashTag[0], c.hashTag[1])
}

func (s Space) customSlot(key []byte) Slot {
	rule := s.custom.ruleFor(key)
	if rule != nil && rule.via == nil {
		return rule.slot
	}
	slot := s.slotOfTag(s.custom.tag(key))
	if rule != nil {
		return rule.via[slot]
	}
	return slot
}

func (s Space) slotOfTag(tag []byte) Slot {
	if s.custom != nil && s.custom.pool != nil {
		return s.custom.pool.slot(tag)
	}
	return s.slotOfHash(xxhash.Sum64(tag))
}
