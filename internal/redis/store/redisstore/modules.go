package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// knownModules has the types of each common module's keys, and the beginnings of the commands that show it to be in use.
var knownModules = map[string]struct{ types, commands string }{
	"ReJSON":     {"ReJSON-RL", "json."},
	"json":       {"ReJSON-RL", "json."},
	"bf":         {"MBbloom-- MBbloomCF CMSk-TYPE TopK-TYPE TDIS-TYPE bloomfltr", "bf. cf. cms. topk. tdigest."},
	"search":     {"trietype0", "ft.sug"},
	"timeseries": {store.TimeSeriesType, "ts."},
	"vectorset":  {"vectorset", "vadd vsim vrem vcard vdim vemb vgetattr vsetattr vinfo vismember vlinks vrandmember vrange"},
}

func modulesIn(text string, info map[string]string) (modules []store.Module) {
	var called []string
	for name := range info {
		if command, found := strings.CutPrefix(name, "cmdstat_"); found {
			called = append(called, strings.ToLower(command))
		}
	}
	for line := range strings.Lines(text) {
		rest, found := strings.CutPrefix(line, "module:")
		if !found {
			continue
		}
		fields := parseFields(rest)
		name := fields["name"]
		if name == "lua" { // Valkey lists its scripting engine, which other servers have built in
			continue
		}
		known, isKnown := knownModules[name]
		inUse := !isKnown || name == "search" && integer(info["search_number_of_indexes"]) > 0
		for prefix := range strings.FieldsSeq(known.commands) {
			inUse = inUse || slices.ContainsFunc(called, func(command string) bool { return strings.HasPrefix(command, prefix) })
		}
		modules = append(modules, store.Module{Name: name, Version: int(integer(fields["ver"])), InUse: inUse, Types: strings.Fields(known.types)})
	}
	slices.SortFunc(modules, func(a, b store.Module) int { return cmp.Compare(a.Name, b.Name) })
	return modules
}

func (c *conn) Unmovable(ctx context.Context, keys []string, filter *store.KeyFilter) (unmovable []store.UnmovableKey, err error) {
	if filter.Empty() || len(keys) == 0 {
		return nil, nil
	}
	types, err := c.typesOf(ctx, keys, filter)
	if err != nil {
		return nil, err
	}
	for i, key := range keys {
		var reason string
		switch {
		case slices.Contains(filter.Types, types[i]):
			reason = fmt.Sprintf("is of type %s, whose module the target or a replica of it lacks or has in an older version: load it there", types[i])
		case filter.Compactions && types[i] == store.TimeSeriesType:
			reason, err = c.compactionOf(ctx, key)
			if err != nil {
				return nil, err
			}
		}
		if reason != "" {
			unmovable = append(unmovable, store.UnmovableKey{Key: key, Reason: reason})
		}
	}
	return unmovable, nil
}

// compactionOf says why a time series' dump is incomplete, or returns "".
func (c *conn) compactionOf(ctx context.Context, key string) (string, error) {
	const force = "move its slot with `foreshard move --force`, and run TS.CREATERULE again"
	info, err := c.try(ctx, "ts.info", "TS.INFO", key)
	var refusal resp.Error
	switch {
	case errors.As(err, &refusal) && (refusal.Code() == "ASK" || strings.Contains(string(refusal), "does not exist")):
		return "", nil
	case err != nil:
		return "", err
	case info == nil:
		return "is a time series, and may have compaction rules, which a move would lose: allow +ts.info, or " + force, nil
	case len(fieldOf(info, "rules").Elements()) > 0, fieldOf(info, "sourceKey").Text() != "":
		return "is a time series with a compaction rule, which a move would lose: " + force, nil
	}
	return "", nil
}

// typesOf returns each key's type, or "" for some that the filter cannot match.
func (c *conn) typesOf(ctx context.Context, keys []string, filter *store.KeyFilter) ([]string, error) {
	types := make([]string, len(keys))
	if filter.Scanned == nil {
		commands := make([][]string, len(keys))
		for i, key := range keys {
			commands[i] = []string{"TYPE", key}
		}
		err := (&server{conn: c}).Each(ctx, commands, func(i int, reply resp.Value) { types[i] = reply.Text() })
		if refusal := resp.Error(""); errors.As(err, &refusal) && refusal.Code() == "ASK" { // the key has gone from an open slot
			return types, nil
		}
		if !errors.Is(err, store.ErrUnsupported) {
			return types, err
		}
		filter.Scanned, err = c.scanTypes(ctx, filter)
		if err != nil {
			return nil, err
		}
	}
	for i, key := range keys {
		types[i] = filter.Scanned[key]
	}
	return types, nil
}

// maxScannedKeys bounds the keys that are remembered for a user who may not run TYPE.
const maxScannedKeys = 1 << 18

// scanTypes returns the type of every key that the filter may match.
func (c *conn) scanTypes(ctx context.Context, filter *store.KeyFilter) (map[string]string, error) {
	wanted, found := filter.Types, map[string]string{}
	if filter.Compactions {
		wanted = append(slices.Clone(wanted), store.TimeSeriesType)
	}
	for _, kind := range wanted {
		for cursor := ""; cursor != "0"; {
			reply, err := c.do(ctx, "SCAN", cmp.Or(cursor, "0"), "COUNT", "2000", "TYPE", kind)
			if refusal := resp.Error(""); errors.As(err, &refusal) && strings.Contains(string(refusal), "unknown type") {
				break
			}
			if err != nil {
				return nil, err
			}
			page := reply.Elements()
			if len(page) != 2 {
				return nil, fmt.Errorf("SCAN on %s: the reply is not a cursor and keys", c.addr)
			}
			cursor = page[0].Text()
			for _, key := range page[1].Elements() {
				found[key.Text()] = kind
			}
			if len(found) > maxScannedKeys {
				return nil, store.Unsupported("%s has too many keys of type %s to check without TYPE: allow +type", c.addr, kind)
			}
		}
	}
	return found, nil
}
