package preflight

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/internal/redis/store"
)

// A stray key is one on a standalone node that does not own its slot. A script that does not declare
// its keys leaves such keys, and so does a monitor that writes to every node.
const (
	// straysName is the field of the node's tokens that names some of them, as a JSON list in base64.
	straysName = "strays/v1"
	// maxStrays and maxStrayBytes bound it, since every router reads the tokens when it connects.
	maxStrays, maxStrayBytes = 8, 512
)

// straysAccepted is an operator's word that no script depends on the node's stray keys.
var straysAccepted = store.Token{Name: "strays/v1-accepted", Value: "1"}

// AcceptStrays lets slots move from a node whatever stray keys it has, now or later.
func AcceptStrays(ctx context.Context, conn store.Store) error {
	return conn.Grant(ctx, straysAccepted)
}

// AcceptsStrays reports whether [AcceptStrays] was called for the node that has these tokens.
func AcceptsStrays(tokens []store.Token) bool { return slices.Contains(tokens, straysAccepted) }

// RecordStrays notes on a node the first few of its stray keys, for the checks to see.
func RecordStrays(ctx context.Context, conn store.Store, keys []string) error {
	var kept [][]byte
	for _, key := range keys {
		if len(kept) < maxStrays && len(key) <= maxStrayBytes {
			kept = append(kept, []byte(key))
		}
	}
	value, err := json.Marshal(kept)
	if err != nil || len(kept) == 0 {
		return err
	}
	return conn.Grant(ctx, store.Token{Name: straysName, Value: string(value)})
}

// RecordedStrays returns the keys that [RecordStrays] has noted, and the token to revoke once they have gone.
func RecordedStrays(tokens []store.Token) (keys []string, record store.Token) {
	at := slices.IndexFunc(tokens, func(t store.Token) bool { return t.Name == straysName })
	var kept [][]byte
	if at < 0 || json.Unmarshal([]byte(tokens[at].Value), &kept) != nil {
		return nil, store.Token{}
	}
	for _, key := range kept {
		keys = append(keys, string(key))
	}
	return keys, tokens[at]
}

// StraysRemedy says what to do about a node's stray keys.
func StraysRemedy(node string) string {
	return fmt.Sprintf("`foreshard audit` lists such keys, and `foreshard adopt` moves or discards them. "+
		"If no script uses them, as with a monitor's, run `foreshard node accept-strays %s`", node)
}

// checkStrays is about the source. It names no key, since findings reach Kafka.
func (c *checker) checkStrays() {
	if c.source.Strays && !c.forced {
		text := c.source.Name + " has keys in slots that it does not own, which a script may use, so no slot moves from it"
		c.found = append(c.found, Finding{Refuse, StrayKeys, text, StraysRemedy(c.source.Name)})
	}
}
