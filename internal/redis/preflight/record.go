package preflight

import (
	"context"
	"encoding/json"
	"slices"

	"github.com/foreshard/foreshard/internal/redis/store"
)

// recordName is the field of a standalone node's tokens that holds its record.
const recordName = "replicas/v1"

// A record remembers a standalone node's replicas, since INFO does not list one that is down.
type record struct {
	// Node is the primary's address. A promoted replica inherits a record that is not about it.
	Node     string   `json:"node"`
	Replicas []string `json:"replicas"`
	// TrustedAt is the primary's version when an operator vouched for replicas that cannot be reached.
	TrustedAt string `json:"trusted_at,omitempty"`
	// NoneSeen is set until a first replica is seen, or an operator accepts that there is none.
	NoneSeen bool `json:"none_seen,omitempty"`
}

// readRecord returns the record about the node at addr, and whether the tokens have one about any node.
func readRecord(tokens []store.Token, addr string) (r record, found bool) {
	at := slices.IndexFunc(tokens, func(t store.Token) bool { return t.Name == recordName })
	if at < 0 || json.Unmarshal([]byte(tokens[at].Value), &r) != nil || r.Node != addr {
		r = record{Node: addr}
	}
	return r, at >= 0
}

func (r record) trusts(version string) bool { return r.TrustedAt == version }

// with returns the connected replicas and the missing ones. A new address takes the place of a
// missing one, since a replica that is restarted often comes back with another.
func (r record) with(links []store.Link) []string {
	var addrs []string
	for _, link := range links {
		addrs = append(addrs, link.Addr)
	}
	for _, addr := range r.Replicas {
		if len(addrs) < len(r.Replicas) && !slices.Contains(addrs, addr) {
			addrs = append(addrs, addr)
		}
	}
	slices.Sort(addrs)
	return addrs
}

func (r record) write(ctx context.Context, conn store.Store) error {
	value, err := json.Marshal(r)
	if err != nil {
		return err
	}
	return conn.Grant(ctx, store.Token{Name: recordName, Value: string(value)})
}

// RememberReplicas records on a standalone node which replicas are online, so that one is missed
// when it goes down. The tokens are the node's. It writes only after a change, or to note that a node
// has had no replica, so that the backlog which a later backup leaves is not taken for a lost one.
func RememberReplicas(ctx context.Context, conn store.Store, addr string, tokens []store.Token) error {
	primary, err := conn.Replication(ctx)
	if err != nil || primary.Replica {
		return err
	}
	r, recorded := readRecord(tokens, addr)
	known := r.with(slices.DeleteFunc(primary.Links, func(l store.Link) bool { return !l.Online }))
	if slices.Equal(known, r.Replicas) && (recorded || primary.Backlog) {
		return nil
	}
	r.Replicas, r.TrustedAt, r.NoneSeen = known, "", len(known) == 0
	return r.write(ctx, conn)
}

// AcceptReplicas forgets a standalone node's replicas that are not connected, and trusts the others to read
// its dumps until they or its version change.
func AcceptReplicas(ctx context.Context, conn store.Store, addr string) error {
	p, err := conn.Profile(ctx, false)
	if err != nil {
		return err
	}
	r := record{Node: addr, Replicas: record{}.with(p.Replication.Links), TrustedAt: p.Version}
	return r.write(ctx, conn)
}
