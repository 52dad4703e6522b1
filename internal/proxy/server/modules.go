package server

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
)

// moduleHandlers holds the modules' commands that answer for more than one slot. Their specs come from the nodes.
var moduleHandlers = map[string]*handler{
	"json.mget": {join: joinValues, trailing: 1},
	"json.mset": {join: joinFirst, prepare: (*session).checkTriples},
	"ts.madd":   {join: joinValues, prepare: (*session).checkTriples},

	"ts.queryindex": {run: (*session).querySeries, traits: waits},
	"ts.mget":       {run: (*session).querySeries, traits: waits},
	"ts.mrange":     {run: (*session).querySeries, traits: waits},
	"ts.mrevrange":  {run: (*session).querySeries, traits: waits},
}

func (s *session) checkTriples() (refusal string) {
	if len(s.Args)%3 != 1 {
		return s.wrongArity()
	}
	return ""
}

func oneNodeOnly(what string) string {
	return fmt.Sprintf("ERR %.128s covers the keys of one node only, so the Foreshard proxy refuses it: send it to each node", what)
}

// querySeries asks every node for the time series that match a filter, and leaves out a move's copies.
func (s *session) querySeries() {
	if s.spec.Name != "ts.queryindex" && slices.ContainsFunc(s.Args, func(arg []byte) bool { return command.Is(arg, "groupby") }) {
		s.refuse(oneNodeOnly(s.spec.Name + " with GROUPBY"))
		return
	}
	var found []series
	var kind byte
	err := s.withStablePlacement(func(first *control.State, owners []string) error {
		found = nil
		for _, node := range owners {
			reply, state, err := s.queryKeyspace(node, routing.Request{Commands: s.Frame})
			if err := checkPlacement(first, state, err); err != nil {
				return err
			}
			kind = reply[0]
			found = append(found, slices.DeleteFunc(seriesIn(reply), func(one series) bool { return state.Placement.Lookup(one.key) != node })...)
		}
		return nil
	})
	slices.SortFunc(found, func(a, b series) int { return bytes.Compare(a.key, b.key) }) // as one node has them
	reply := append(strconv.AppendInt([]byte{kind}, int64(len(found)), 10), "\r\n"...)
	for _, one := range found {
		reply = append(reply, one.reply...)
	}
	s.answerOrFail(reply, err)
}

// A series is the part of a reply that is about one key.
type series struct{ key, reply []byte }

// seriesIn reads a list of keys, a list of lists that begin with their key, or a map by key.
func seriesIn(reply resp.Value) (found []series) {
	width := 1
	if reply[0] == '%' {
		width = 2
	}
	for values := range slices.Chunk(reply.Elements(), width) {
		key := values[0]
		if parts := key.Elements(); len(parts) > 0 {
			key = parts[0]
		}
		found = append(found, series{key.Bytes(), slices.Concat(values...)})
	}
	return found
}
