package redisstore

import (
	"context"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/redis/store"
)

var database = regexp.MustCompile(`^db[0-9]+$`)

func (c *conn) Stats(ctx context.Context) (store.Stats, error) {
	asked := time.Now()
	reply, err := c.do(ctx, "INFO")
	if err != nil {
		return store.Stats{}, err
	}
	roundTrip := time.Since(asked)
	info := parseInfo(reply.Text())
	number := func(name string) int64 { return integer(info[name]) }
	seconds := func(name string) time.Duration {
		d, _ := time.ParseDuration(info[name] + "s")
		return d
	}
	stats := store.Stats{
		RunID: info["run_id"], Version: versionIn(info),
		Clock: time.UnixMicro(number("server_time_usec")), RoundTrip: roundTrip, ReplyBytes: len(reply),
		Replica: info["role"] != "master", Cluster: info["cluster_enabled"] == "1",
		UsedMemory: number("used_memory"), MaxMemory: number("maxmemory"), Policy: policyIn(info), Clients: number("connected_clients"),
		Commands: number("total_commands_processed"), EvictedKeys: number("evicted_keys"), ExpiredKeys: number("expired_keys"),
		Database: c.database, Shared: c.shared,
		CPU: seconds("used_cpu_user") + seconds("used_cpu_sys"),
	}
	if stats.Replica {
		stats.PrimaryAddr = net.JoinHostPort(c.reachable(info["master_host"]), info["master_port"])
	}
	for name, value := range info {
		if name == "db"+strconv.Itoa(c.database) {
			counts := parseFields(value)
			stats.Keys, stats.Expiring = integer(counts["keys"]), integer(counts["expires"])
		} else if database.MatchString(name) {
			stats.OtherDatabases = append(stats.OtherDatabases, name)
		}
	}
	slices.Sort(stats.OtherDatabases)
	return stats, nil
}

func versionIn(info map[string]string) string {
	if version := info["valkey_version"]; version != "" {
		return "Valkey " + version
	}
	return "Redis " + info["redis_version"]
}

func parseInfo(text string) map[string]string {
	info := map[string]string{}
	for line := range strings.Lines(text) {
		if name, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			info[name] = value
		}
	}
	return info
}
