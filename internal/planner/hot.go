package planner

import (
	"encoding/base64"
	"math"
	"unicode/utf8"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A KeyName is a key in JSON, which can hold only text.
type KeyName struct {
	// Key need not be safe to print. In JSON, bytes that are not UTF-8 become U+FFFD, and Base64 then has the exact ones.
	Key    string `json:"key"`
	Base64 string `json:"key_base64,omitempty"`
	// Cut says that this is only the start of the key.
	Cut bool `json:"cut,omitempty"`
}

// NameOf returns the name for a key's bytes.
func NameOf(key string, cut bool) KeyName {
	name := KeyName{Key: key, Cut: cut}
	if !utf8.ValidString(key) {
		name.Base64 = base64.StdEncoding.EncodeToString([]byte(key))
	}
	return name
}

// Bytes returns the key's exact bytes.
func (n KeyName) Bytes() string {
	if exact, err := base64.StdEncoding.DecodeString(n.Base64); err == nil && len(exact) > 0 {
		return string(exact)
	}
	return n.Key
}

// A HotKey is a key that is much used now. Its rates are per second.
type HotKey struct {
	KeyName
	Slot ring.Slot `json:"slot"`
	Node string    `json:"node"`
	// Index is from 1 to 255, or 0 if the key is not hot.
	Index uint8 `json:"index"`
	// Reads and Writes reach the node. Cached is the reads that near caches answer.
	Reads  float64 `json:"reads"`
	Writes float64 `json:"writes"`
	Cached float64 `json:"cached"`
}

// HotKeys returns the hot keys, or with all the most used ones, hot or not, and the rate of all accesses that reach the nodes.
func (p *Planner) HotKeys(all bool) (hot []HotKey, rate float64) {
	p.keys.mu.Lock()
	keys, rate := p.keys.hot.Top(p.env.Now(), math.MaxInt)
	p.keys.mu.Unlock()
	hot, state := []HotKey{}, p.env.Control.State()
	for _, key := range keys {
		if slot := ring.Slot(key.Slot); (all || key.Index > 0) && state.Created() && int(slot) < state.Space().Len() && len(hot) < summary.TopKeys {
			hot = append(hot, HotKey{NameOf(key.Name, key.Cut), slot, state.Placement.Owner(slot), key.Index, key.Reads, key.Writes, key.Cached})
		}
	}
	return hot, rate
}
