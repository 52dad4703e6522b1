package redisstore

import (
	"context"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/redis/store"
)

func (c *conn) Replication(ctx context.Context) (store.Replication, error) {
	reply, err := c.do(ctx, "INFO", "server", "stats", "replication")
	if err != nil {
		return store.Replication{}, err
	}
	return c.replicationIn(parseInfo(reply.Text())), nil
}

func (c *conn) replicationIn(info map[string]string) store.Replication {
	r := store.Replication{
		RunID: info["run_id"], ID: info["master_replid"], Offset: integer(info["master_repl_offset"]),
		Backlog: info["repl_backlog_active"] == "1", FullSyncs: integer(info["sync_full"]), PartialSyncs: integer(info["sync_partial_ok"]),
		Replica: info["role"] != "master", LinkUp: info["master_link_status"] == "up", Syncing: info["master_sync_in_progress"] == "1",
		Rejected: integer(info["unexpected_error_replies"]),
	}
	if r.Replica {
		r.Offset = integer(info["slave_repl_offset"])
	}
	for i := range int(integer(info["connected_slaves"])) {
		link := parseFields(info["slave"+strconv.Itoa(i)])
		// Backup tools announce no port, and Valkey lists the snapshot's connection of a replica apart.
		if integer(link["port"]) == 0 || link["type"] == "rdb-channel" {
			continue
		}
		r.Links = append(r.Links, store.Link{
			Addr: net.JoinHostPort(c.reachable(link["ip"]), link["port"]), Online: link["state"] == "online",
			Offset: integer(link["offset"]), Lag: time.Duration(integer(link["lag"])) * time.Second,
		})
	}
	return r
}

// reachable takes a host as the node knows it. A loopback address is the node's machine, which need not be ours.
func (c *conn) reachable(host string) string {
	if own, _, _ := net.SplitHostPort(c.addr); net.ParseIP(host).IsLoopback() && !net.ParseIP(own).IsLoopback() && own != "localhost" {
		return own
	}
	return host
}

// parseFields reads a value of INFO such as "name=search,ver=21005".
func parseFields(text string) map[string]string {
	fields := map[string]string{}
	for field := range strings.SplitSeq(text, ",") {
		name, value, _ := strings.Cut(field, "=")
		fields[name] = value
	}
	return fields
}

func integer(text string) int64 {
	n, _ := strconv.ParseInt(text, 10, 64)
	return n
}
