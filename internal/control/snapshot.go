package control

import (
	"encoding/json"
	"strings"

	"github.com/foreshard/foreshard/pkg/ring"
)

type snapshot struct {
	header
	State
	Slots     int                    `json:"slots"`
	Owned     map[string]ring.Ranges `json:"placement"`
	InCluster bool                   `json:"cluster,omitempty"`
	Watched   bool                   `json:"watched,omitempty"`
	Hashing   ring.Hashing           `json:"hashing,omitzero"`
}

// Snapshot returns the stored form of a created fleet's state, from which a reader can go on
// folding at Next.
func (s *State) Snapshot() ([]byte, error) {
	hashing := s.Space().Hashing()
	return json.Marshal(snapshot{
		headerFor(s.eventsOnly || !hashing.IsZero() || HasSentinels(s.Nodes)),
		*s, s.Space().Len(), s.Placement.ByNode(), s.kind == Cluster, s.kind == Watched, hashing,
	})
}

// Restore reads what [State.Snapshot] wrote.
func Restore(data []byte) (*State, error) {
	if err := checkVersion(data); err != nil {
		return nil, err
	}
	var stored snapshot
	if err := json.Unmarshal(data, &stored); err != nil {
		return nil, err
	}
	space, err := (&Fleet{Slots: stored.Slots, Hashing: stored.Hashing}).Space()
	if err != nil {
		return nil, err
	}
	if stored.InCluster {
		space = ring.ClusterSpace()
	}
	stored.Placement, err = ring.NewPlacement(space, stored.Owned)
	if err != nil {
		return nil, err
	}
	stored.kind, stored.eventsOnly = kindOf(stored.InCluster, stored.Watched), stored.Watched && withoutAddrs(stored.Nodes)
	for _, m := range stored.Moves {
		m.decodeStop()
	}
	stored.index()
	return &stored.State, nil
}

// decodeStop restores the values that snapshots store as fixed prefixes of the reason.
func (m *Move) decodeStop() {
	m.setReason(m.Reason)
	var reason string
	reason, m.RollbackFailed = strings.CutPrefix(m.Reason, rollbackFailedPrefix)
	m.Cancelled = strings.HasPrefix(reason, cancelledPrefix)
}
