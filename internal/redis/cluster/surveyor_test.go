package cluster

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// listedServers answer CLUSTER NODES with the same lines, in which each marks its own.
type listedServers struct {
	store.Server
	lines string
	// ids are those of the servers that run, by address.
	ids  map[string]string
	addr string
}

func (s listedServers) Connect(_ context.Context, addr, _ string) (store.Server, error) {
	if s.ids[addr] == "" {
		return nil, errors.New("connection refused")
	}
	s.addr = addr
	return &s, nil
}

func (s listedServers) Do(context.Context, ...string) (resp.Value, error) {
	text := regexp.MustCompile(`(?m)^`+s.ids[s.addr]+` \S+ `).ReplaceAllString(s.lines, "${0}myself,")
	return fmt.Appendf(nil, "$%d\r\n%s\r\n", len(text), text), nil
}

func (listedServers) Close() error { return nil }

// A pod that is restarted without its nodes.conf comes back with its host name, and a new id.
func TestDeadEntriesAtALiveAddressAreIgnored(t *testing.T) {
	servers := listedServers{ids: map[string]string{"one:1": "a", "two:1": "m"}, lines: `a 10.0.0.1:1@2,one master - 0 0 1 connected 0-99
b 10.0.0.2:1@2,two slave,fail m 0 0 2 disconnected
m 10.0.0.3:1@2,two master - 0 0 2 connected 100-16383
y 10.0.0.4:1@2,three slave,fail m 0 0 2 disconnected
z 10.0.0.5:1@2,two master,fail - 0 0 0 disconnected`}
	surveyor := Surveyor{Dialer: servers, Seeds: []string{"one:1"}}
	for range 2 { // the second begins with what the first has learned
		survey, err := surveyor.Survey(t.Context(), &control.State{})
		if err != nil {
			t.Fatal(err)
		}
		var got []string
		for _, p := range survey.Peers {
			got = append(got, fmt.Sprint(p.ID, " ", p.Unreachable))
		}
		if want := []string{"a <nil>", "y three:1 is failing", "m <nil>"}; !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
