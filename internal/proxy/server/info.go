package server

import (
	"cmp"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
)

// info describes the proxy, and adds up the nodes' memory and counters. It counts keys only if it is asked for the
// keyspace by name, since that may take a scan.
func (s *session) info() {
	asked := func(names ...string) bool {
		return slices.ContainsFunc(s.Args[1:], func(arg []byte) bool {
			return slices.ContainsFunc(names, func(name string) bool { return command.Is(arg, name) })
		})
	}
	all, state, uptime := len(s.Args) == 1 || asked("default", "all", "everything"), s.Control.State(), time.Since(s.started)
	own := []string{fmt.Sprint("foreshard_epoch:", state.Epoch), fmt.Sprint("foreshard_nodes:", len(state.Nodes))}
	var totals fleetTotals
	var silent int
	if all || asked("memory", "stats", "cpu") {
		s.flush()
		totals, silent = s.readNodeInfos(state)
		own = append(own, fmt.Sprint("foreshard_silent_nodes:", silent))
	}
	var sections []string
	for _, section := range []struct {
		name  string
		lines []string
	}{
		{"Server", []string{
			"redis_version:" + advertisedVersion, "redis_mode:standalone", "os:" + runtime.GOOS, fmt.Sprint("arch_bits:", strconv.IntSize),
			fmt.Sprint("process_id:", os.Getpid()), fmt.Sprint("uptime_in_seconds:", int(uptime.Seconds())), fmt.Sprint("uptime_in_days:", int(uptime.Hours()/24)),
		}},
		{"Clients", []string{
			fmt.Sprint("connected_clients:", s.clients.Load()), fmt.Sprint("blocked_clients:", s.waiters.blocked.Load()), fmt.Sprint("maxclients:", s.MaxClients),
		}},
		{"Memory", totals.memory()},
		{"Persistence", []string{"loading:0"}},
		{"Stats", totals.stats()},
		{"Replication", []string{"role:master", "connected_slaves:0"}},
		{"CPU", totals.cpu()},
		{"Cluster", []string{"cluster_enabled:0"}},
		{"Foreshard", own},
	} {
		if all || asked(strings.ToLower(section.name)) || section.name == "Foreshard" && silent > 0 {
			sections = append(sections, strings.Join(append([]string{"# " + section.name}, section.lines...), "\r\n")+"\r\n")
		}
	}
	if asked("keyspace") {
		count, err := s.fleetKeyCount()
		if err != nil {
			s.answerOrFail(nil, err)
			return
		}
		sections = append(sections, fmt.Sprintf("# Keyspace\r\ndb0:keys=%d\r\n", count))
	}
	s.answer(s.verbatim(strings.Join(sections, "\r\n")))
}

func (s *session) role() {
	s.answer(resp.AppendValues(nil, resp.AppendBulk(nil, "master"), resp.AppendInt(nil, 0), resp.AppendArray(nil, 0)))
}

// publicSettings are those that any client may read with CONFIG GET, as libraries and tools do. Others may hold secrets.
var publicSettings = []string{"appendonly", "maxmemory", "maxmemory-policy", "notify-keyspace-events", "save", "timeout"}

func (s *session) configGet() {
	reply, err := s.askAny(s.Frame)
	var kept []byte
	pairs := 0
	for rest := reply.Elements(); len(rest) >= 2; rest = rest[2:] {
		if s.AllowAdmin || slices.Contains(publicSettings, rest[0].Text()) {
			kept, pairs = append(append(kept, rest[0]...), rest[1]...), pairs+1
		}
	}
	s.answerOrFail(append(s.appendMap(nil, pairs), kept...), err)
}

func (s *session) broadcast() { s.answerOrFail(requireAllOK(s.askAll(s.Frame))) }

// slowLog adds up the nodes' lengths, or merges their entries with the latest first.
func (s *session) slowLog() {
	var length int64
	var entries []resp.Value
	for _, l := range s.askAll(s.Frame) {
		if l.err != nil {
			s.answerOrFail(nil, l.err)
			return
		}
		length, entries = length+l.reply.Int(), append(entries, l.reply.Elements()...)
	}
	if s.spec.Name == "slowlog|len" {
		s.answer(resp.AppendInt(nil, length))
		return
	}
	slices.SortStableFunc(entries, func(a, b resp.Value) int { return cmp.Compare(b.Elements()[1].Int(), a.Elements()[1].Int()) })
	s.answer(resp.AppendValues(nil, entries...))
}
