package redisstore

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"net"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// absentKey is never written.
const absentKey = store.OwnPrefix + "absent"

// rights is what a connection knows of its user's ACL.
type rights struct {
	// restricted is set for a user other than the default one.
	restricted bool
	// denied commands are not tried again, since each try is an entry in ACL LOG.
	denied []string
}

// try runs a command that the user may lack the right to. The reply is then nil, with no error.
func (c *conn) try(ctx context.Context, right string, args ...string) (resp.Value, error) {
	if slices.Contains(c.rights.denied, right) {
		return nil, nil
	}
	reply, err := c.do(ctx, args...)
	if errors.Is(err, store.ErrUnsupported) && errors.As(err, new(resp.Error)) {
		c.rights.denied = append(c.rights.denied, right)
		return nil, nil
	}
	return reply, err
}

// Profile takes what it can from INFO, which every user of Foreshard may run.
func (c *conn) Profile(ctx context.Context, tryWrite bool) (store.Profile, error) {
	reply, err := c.do(ctx, "INFO", "everything")
	if err != nil {
		return store.Profile{}, err
	}
	text := reply.Text()
	info := parseInfo(text)
	p := store.Profile{
		Version: versionIn(info), Cluster: info["cluster_enabled"] == "1", Modules: modulesIn(text, info),
		Libraries: store.Catalog{Count: int(integer(info["number_of_libraries"]))},
		Indexes:   store.Catalog{Count: int(integer(info["search_number_of_indexes"]))},
		Evicts:    policyIn(info).Evictable() == store.EvictsAny, Policy: policyIn(info),
		Persistence: store.NoAppendOnly, Replication: c.replicationIn(info),
		ServedPsync: integer(parseFields(info["cmdstat_psync"])["calls"]) > 0,
	}
	if info["aof_enabled"] == "1" {
		p.Persistence = store.AppendOnly
	}
	if info["loading"] == "1" {
		p.WriteBlock = store.Loading
		return p, nil
	}
	if p.Replication.Replica {
		return p, nil
	}
	p.WriteBlock, err = c.writeBlock(ctx, info, tryWrite)
	for _, read := range []func(context.Context, *store.Profile) error{c.readLibraries, c.readIndexes, c.readConfig, c.readTokens} {
		if err == nil {
			err = read(ctx, &p)
		}
	}
	if err == nil && tryWrite {
		err = c.checkSeriesRights(ctx, &p)
	}
	return p, err
}

// checkSeriesRights notes which of the commands that find compaction rules are denied.
func (c *conn) checkSeriesRights(ctx context.Context, p *store.Profile) error {
	if !slices.ContainsFunc(p.Modules, func(m store.Module) bool { return m.InUse && slices.Contains(m.Types, store.TimeSeriesType) }) {
		return nil
	}
	for _, right := range []string{"type", "ts.info"} {
		reply, err := c.try(ctx, right, strings.ToUpper(right), absentKey)
		switch {
		case err != nil && !errors.As(err, new(resp.Error)):
			return err
		case err == nil && reply == nil:
			p.Denied = append(p.Denied, right)
		}
	}
	return nil
}

// writeBlock tries a write where INFO leaves a doubt: it has neither the number of replicas that
// are required, nor stop-writes-on-bgsave-error.
func (c *conn) writeBlock(ctx context.Context, info map[string]string, tryWrite bool) (store.WriteBlock, error) {
	var likely store.WriteBlock
	good, needsReplicas := info["min_slaves_good_slaves"]
	switch paused := info["paused_actions"]; {
	case paused != "" && paused != "none":
		return store.Paused, nil
	case good == "0":
		return store.TooFewReplicas, nil
	case info["aof_enabled"] == "1" && info["aof_last_write_status"] == "err":
		return store.SaveFailed, nil
	case info["rdb_last_bgsave_status"] == "err":
		likely = store.SaveFailed
	case !needsReplicas && !tryWrite:
		return "", nil
	}
	right, write := "unlink", []string{"UNLINK", absentKey}
	if info["cluster_enabled"] == "1" { // a write without keys, which is not redirected and connects nowhere
		host, port, _ := net.SplitHostPort(c.addr)
		right, write = "migrate", []string{"MIGRATE", host, port, "", "0", "1", "KEYS"}
	}
	reply, err := c.try(ctx, right, write...)
	var refusal resp.Error
	switch {
	case errors.As(err, &refusal):
		return map[string]store.WriteBlock{"NOREPLICAS": store.TooFewReplicas, "MISCONF": store.SaveFailed, "LOADING": store.Loading}[refusal.Code()], nil
	case reply == nil:
		return likely, err
	}
	return "", nil
}

func (c *conn) readLibraries(ctx context.Context, p *store.Profile) error {
	return c.readCatalog(ctx, p, &p.Libraries, "function|list", []string{"FUNCTION", "LIST", "WITHCODE"}, func(library resp.Value) (string, string) {
		sum := sha256.Sum256(fieldOf(library, "library_code").Bytes())
		return fieldOf(library, "library_name").Text(), hex.EncodeToString(sum[:8])
	})
}

func (c *conn) readIndexes(ctx context.Context, p *store.Profile) error {
	return c.readCatalog(ctx, p, &p.Indexes, "ft._list", []string{"FT._LIST"}, func(index resp.Value) (string, string) { return index.Text(), "" })
}

func (c *conn) readCatalog(ctx context.Context, p *store.Profile, catalog *store.Catalog, right string, list []string, parse func(resp.Value) (name, digest string)) error {
	if catalog.Count == 0 {
		return nil
	}
	reply, err := c.try(ctx, right, list...)
	if reply == nil {
		p.Denied = append(p.Denied, right)
		return err
	}
	catalog.Digests = map[string]string{}
	for _, item := range reply.Elements() {
		name, digest := parse(item)
		catalog.Digests[name] = digest
	}
	catalog.Count = len(catalog.Digests)
	return nil
}

// readConfig asks only as the default user. CONFIG GET shows passwords, so no documented ACL has it.
func (c *conn) readConfig(ctx context.Context, p *store.Profile) error {
	if c.rights.restricted {
		return nil
	}
	reply, err := c.try(ctx, "config|get", "CONFIG", "GET", "save", "proto-max-bulk-len", "client-query-buffer-limit")
	if reply == nil {
		if errors.As(err, new(resp.Error)) { // a managed service's own refusal
			return nil
		}
		return err
	}
	p.MaxValueBytes = min(fieldOf(reply, "proto-max-bulk-len").Int(), fieldOf(reply, "client-query-buffer-limit").Int())
	if save := fieldOf(reply, "save"); save != nil && p.Persistence != store.AppendOnly {
		p.Persistence = store.Snapshots
		if save.Text() == "" {
			p.Persistence = store.NoPersistence
		}
	}
	return nil
}

// readTokens looks first whether there are any, since the user of a watched fleet may not read them.
func (c *conn) readTokens(ctx context.Context, p *store.Profile) error {
	if p.Cluster {
		return nil
	}
	exists, err := c.try(ctx, "exists", "EXISTS", store.TokensKey)
	if exists == nil || exists.Int() == 0 {
		return err
	}
	p.Tokens, err = c.Tokens(ctx)
	return err
}

// fieldOf returns a value from a list of names and values, or nil.
func fieldOf(pairs resp.Value, name string) resp.Value {
	for rest := pairs.Elements(); len(rest) >= 2; rest = rest[2:] {
		if rest[0].Text() == name {
			return rest[1]
		}
	}
	return nil
}
