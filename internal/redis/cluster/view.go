// Package cluster finds out how a Redis Cluster or Valkey Cluster stands, and keeps the control
// log in line with that. It changes nothing on the servers.
package cluster

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A Member is one server, as some server sees it.
type Member struct {
	ID string
	// IP and Port are where other members reach it. Hostname is empty unless it announces one.
	IP, Port, Hostname string
	Primary            bool
	// Of is the id of a replica's primary.
	Of string
	// Failing is set once the viewer suspects that the member is down.
	Failing bool
	// ConfigEpoch decides between two primaries that claim one slot: the higher wins, and the other deletes its keys.
	ConfigEpoch uint64
	Slots       ring.Ranges
}

// Endpoint returns the member's address by its IP.
func (m *Member) Endpoint() string { return net.JoinHostPort(m.IP, m.Port) }

// A View is what one server says of the cluster.
type View struct {
	Self    *Member
	Members []*Member
	// Migrating and Importing are the viewer's open slots, each with the id of the other end.
	Migrating, Importing map[ring.Slot]string
}

// Member returns the member with an id, or nil.
func (v *View) Member(id string) *Member {
	if at := slices.IndexFunc(v.Members, func(m *Member) bool { return m.ID == id }); at >= 0 {
		return v.Members[at]
	}
	return nil
}

// SlotsOf returns the slots that the viewer takes to be a member's.
func (v *View) SlotsOf(id string) ring.Ranges {
	if m := v.Member(id); m != nil {
		return m.Slots
	}
	return nil
}

// Open returns the slots that the viewer is migrating or importing.
func (v *View) Open() ring.Ranges {
	var slots []ring.Slot
	for _, marks := range []map[ring.Slot]string{v.Migrating, v.Importing} {
		for slot := range marks {
			slots = append(slots, slot)
		}
	}
	return ring.RangesOf(slots)
}

// OfAnotherCluster reports whether the viewer is in a cluster that has none of the fleet's servers.
func (v *View) OfAnotherCluster(state *control.State) bool {
	return v.hasSlots() && v.hasNoneOf(membersOf(state))
}

func (v *View) hasSlots() bool {
	return slices.ContainsFunc(v.Members, func(m *Member) bool { return len(m.Slots) > 0 })
}

func (v *View) hasNoneOf(members []control.Member) bool {
	return len(members) > 0 && !slices.ContainsFunc(members, func(m control.Member) bool { return v.Member(m.ID) != nil })
}

// ReadView asks a server for its view.
func ReadView(ctx context.Context, server store.Server) (*View, error) {
	reply, err := server.Do(ctx, "CLUSTER", "NODES")
	if err != nil {
		return nil, err
	}
	return ParseView(reply.Text())
}

// ParseView reads the reply to CLUSTER NODES.
func ParseView(text string) (*View, error) {
	v := &View{Migrating: map[ring.Slot]string{}, Importing: map[ring.Slot]string{}}
	for number, line := range strings.Split(strings.TrimSpace(text), "\n") {
		if err := v.parseMember(strings.Fields(line)); err != nil {
			return nil, fmt.Errorf("line %d of CLUSTER NODES: %w", number+1, err)
		}
	}
	if v.Self == nil {
		return nil, fmt.Errorf("none of the %d lines of CLUSTER NODES is the server's own", len(v.Members))
	}
	return v, nil
}

func (v *View) parseMember(fields []string) error {
	const id, address, flagList, primary, epoch, slots = 0, 1, 2, 3, 6, 8
	if len(fields) < slots {
		return fmt.Errorf("%d fields are too few", len(fields))
	}
	flags := strings.Split(fields[flagList], ",")
	has := func(flag string) bool { return slices.Contains(flags, flag) }
	if has("handshake") {
		return nil // its id is made up
	}
	m := &Member{ID: fields[id], Primary: has("master"), Of: strings.TrimPrefix(fields[primary], "-"), Failing: has("fail") || has("fail?") || has("noaddr")}
	m.parseAddress(fields[address])
	var err error
	m.ConfigEpoch, err = strconv.ParseUint(fields[epoch], 10, 64)
	if err != nil {
		return fmt.Errorf("%.30q is not an epoch", fields[epoch])
	}
	var owned []string
	for _, field := range fields[slots:] {
		if !strings.HasPrefix(field, "[") {
			owned = append(owned, field)
		} else if err := v.parseMark(strings.Trim(field, "[]")); err != nil {
			return err
		}
	}
	m.Slots, err = ring.ParseRanges(strings.Join(owned, ","))
	if err != nil {
		return err
	}
	if last := len(m.Slots) - 1; last >= 0 && m.Slots[last].Last >= ring.DefaultSlots {
		return fmt.Errorf("there is no slot %d", m.Slots[last].Last)
	}
	v.Members = append(v.Members, m)
	if has("myself") {
		v.Self = m
	}
	return nil
}

// parseAddress reads IP:PORT@BUS[,HOSTNAME[,…]], in which an IPv6 address has no brackets.
func (m *Member) parseAddress(text string) {
	endpoint, rest, _ := strings.Cut(text, "@")
	if colon := strings.LastIndexByte(endpoint, ':'); colon >= 0 {
		m.IP, m.Port = endpoint[:colon], endpoint[colon+1:]
	}
	if extras := strings.Split(rest, ","); len(extras) > 1 {
		m.Hostname = extras[1]
	}
}

// parseMark reads SLOT->-ID or SLOT-<-ID.
func (v *View) parseMark(text string) error {
	marks := v.Migrating
	number, other, found := strings.Cut(text, "->-")
	if !found {
		marks = v.Importing
		number, other, found = strings.Cut(text, "-<-")
	}
	slot, err := strconv.ParseUint(number, 10, 14)
	if err != nil || !found {
		return fmt.Errorf("%.60q is not an open slot", text)
	}
	marks[ring.Slot(slot)] = other
	return nil
}
