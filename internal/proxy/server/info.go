package server

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
)

// info needs no node unless it is asked for the keyspace, because clients call it as they connect.
func (s *session) info() {
	asked := func(names ...string) bool {
		return slices.ContainsFunc(s.Args[1:], func(arg []byte) bool {
			return slices.ContainsFunc(names, func(name string) bool { return command.Is(arg, name) })
		})
	}
	state := s.Control.State()
	var sections []string
	for _, section := range [][2]string{
		{"Server", "redis_version:" + advertisedVersion + "\r\nredis_mode:standalone"},
		{"Clients", fmt.Sprintf("connected_clients:%d\r\nblocked_clients:%d\r\nmaxclients:%d", s.clients.Load(), s.waiters.blocked.Load(), s.MaxClients)},
		{"Persistence", "loading:0"},
		{"Replication", "role:master\r\nconnected_slaves:0"},
		{"Cluster", "cluster_enabled:0"},
		{"Foreshard", fmt.Sprintf("foreshard_epoch:%d\r\nforeshard_nodes:%d", state.Epoch, len(state.Nodes))},
	} {
		if len(s.Args) == 1 || asked(strings.ToLower(section[0]), "default", "all", "everything") {
			sections = append(sections, "# "+section[0]+"\r\n"+section[1]+"\r\n")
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
