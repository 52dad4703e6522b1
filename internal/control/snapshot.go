package control

import (
	"encoding/json"

	"github.com/foreshard/foreshard/pkg/ring"
)

type snapshot struct {
	header
	State
	Slots     int                    `json:"slots"`
	Owned     map[string]ring.Ranges `json:"placement"`
	InCluster bool                   `json:"cluster,omitempty"`
}

// Snapshot returns the stored form of a created fleet's state, from which a reader can go on
// folding at Next.
func (s *State) Snapshot() ([]byte, error) {
	return json.Marshal(snapshot{header{version}, *s, s.Space().Len(), s.Placement.ByNode(), s.Cluster()})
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
	space, err := ring.NewSpace(stored.Slots)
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
	stored.index()
	return &stored.State, nil
}
