package preflight

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	// replicaTimeout keeps a replica behind a firewall from holding up every check for long.
	replicaTimeout = 2 * time.Second
	// maxLag is how long a replica may go without acknowledging. It does so every second.
	maxLag = 5 * time.Second
)

// A Dial connects to a replica.
type Dial func(ctx context.Context, addr string) (store.Inspector, error)

// DialStores reaches replicas as a migrator of standalone nodes reaches its nodes.
func DialStores(dialer store.Dialer) Dial {
	return func(ctx context.Context, addr string) (store.Inspector, error) { return dialer.Open(ctx, addr) }
}

// DialServers reaches replicas as a cluster's servers.
func DialServers(dialer store.ServerDialer) Dial {
	return func(ctx context.Context, addr string) (store.Inspector, error) {
		return dialer.Connect(ctx, addr, store.ClientPrefix+"-preflight")
	}
}

// A Node is a primary to inspect.
type Node struct {
	// Name is what messages call it, and Addr where Foreshard reaches it.
	Name, Addr string
	Conn       store.Inspector
	Dial       Dial
	// Listed has the addresses of the replicas that a cluster lists for it, dead or alive.
	Listed []string
	// TryWrite is for a move's target: see [store.Inspector].
	TryWrite bool
}

// Inspect returns a node's profile, for which it connects to each replica. It fails only if the node itself does.
func Inspect(ctx context.Context, n Node) (store.Profile, error) {
	p, err := n.Conn.Profile(ctx, n.TryWrite)
	if err != nil {
		return p, err
	}
	p.Name = n.Name
	strays, _ := RecordedStrays(p.Tokens)
	p.Strays = len(strays) > 0 && !AcceptsStrays(p.Tokens)
	primary := p.Replication
	record, recorded := readRecord(p.Tokens, n.Addr)
	expected := record.with(primary.Links)
	if p.Cluster && len(n.Listed) >= len(primary.Links) {
		expected = n.Listed
	}
	// A replica that has loaded this server's own snapshot reads its format.
	allSyncedInFull := primary.PartialSyncs == 0 && primary.FullSyncs >= int64(len(primary.Links))
	for _, addr := range expected {
		own, err := askReplica(ctx, n.Dial, addr)
		if err == nil && own.Replication.RunID == primary.RunID && linkTo(primary, addr) == nil {
			continue // the node itself, which was a replica before a failover
		}
		if err == nil && (!own.Replication.Replica || own.Replication.LinkUp && own.Replication.ID != primary.ID) {
			err = errors.New("another server answers at that address")
		}
		r := store.Replica{Addr: addr, State: stateOf(linkTo(primary, addr))}
		if err != nil {
			r.Unreachable, r.Trusted = err.Error(), allSyncedInFull || record.trusts(p.Version)
		} else {
			r.Version, r.Modules, r.RunID, r.Rejected = own.Version, own.Modules, own.Replication.RunID, own.Replication.Rejected
		}
		if err == nil && r.State == store.ReplicaOnline && !own.Replication.LinkUp {
			r.State = store.ReplicaSyncing // it has been sent the snapshot, and still loads it
		}
		// A cluster may list a replica by another name than its primary knows it by.
		if r.State == store.ReplicaDown && p.Cluster {
			switch {
			case err == nil && own.Replication.Syncing:
				r.State = store.ReplicaSyncing
			case err == nil && own.Replication.LinkUp, err != nil && countOnline(primary) >= len(expected):
				r.State = store.ReplicaOnline
			}
		}
		p.Replicas = append(p.Replicas, r)
	}
	// A replica may have come and gone before the migrator looked.
	unseen := !recorded && primary.FullSyncs+primary.PartialSyncs > 0 || record.NoneSeen && p.ServedPsync
	if !p.Cluster && len(expected) == 0 && primary.Backlog && unseen {
		p.Replicas = []store.Replica{{State: store.ReplicaDown}}
	}
	return p, ctx.Err()
}

func askReplica(ctx context.Context, dial Dial, addr string) (store.Profile, error) {
	ctx, cancel := context.WithTimeout(ctx, replicaTimeout)
	defer cancel()
	conn, err := dial(ctx, addr)
	if err != nil {
		return store.Profile{}, err
	}
	defer conn.Close()
	return conn.Profile(ctx, false)
}

func linkTo(primary store.Replication, addr string) *store.Link {
	if at := slices.IndexFunc(primary.Links, func(l store.Link) bool { return l.Addr == addr }); at >= 0 {
		return &primary.Links[at]
	}
	return nil
}

func stateOf(link *store.Link) store.ReplicaState {
	switch {
	case link == nil:
		return store.ReplicaDown
	case !link.Online:
		return store.ReplicaSyncing
	case link.Lag > maxLag:
		return store.ReplicaLagging
	}
	return store.ReplicaOnline
}

func countOnline(primary store.Replication) (online int) {
	for _, link := range primary.Links {
		if link.Online {
			online++
		}
	}
	return online
}
