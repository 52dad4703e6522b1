package decide

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/klauspost/compress/snappy"

	"github.com/foreshard/foreshard/internal/base/packed"
	"github.com/foreshard/foreshard/internal/planner/threshold"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A checkpoint is a version byte and then each part with its length first: its learnedState
// as compressed JSON, the threshold's agent, the groups, the forecast and the nodes' cost models.
const (
	checkpointVersion = 1
	checkpointParts   = 5
)

// ErrOtherSettings marks a checkpoint that is valid, but was made with another interval or slot count.
var ErrOtherSettings = errors.New("it was made with other settings")

var errCorrupt = errors.New("the planner's checkpoint is cut short or corrupt")

type storedState struct {
	Interval string `json:"interval"`
	*learnedState
}

// MarshalBinary encodes all that the core has learned.
func (c *Core) MarshalBinary() ([]byte, error) {
	data := packed.Writer{checkpointVersion}
	for _, encode := range [checkpointParts]func() ([]byte, error){
		func() ([]byte, error) {
			plain, err := json.Marshal(storedState{c.cfg.Interval.String(), &c.learned})
			return snappy.Encode(nil, plain), err
		},
		c.agent.MarshalJSON, c.groups.MarshalBinary, c.model.MarshalBinary, c.nodeCosts.MarshalBinary,
	} {
		part, err := encode()
		if err != nil {
			return nil, err
		}
		data.String(string(part))
	}
	return data, nil
}

// Restore returns a core that goes on from a checkpoint. A threshold learned between other bounds is forgotten.
func Restore(cfg Config, space ring.Space, data []byte) (*Core, error) {
	c, err := New(cfg, space)
	if err != nil {
		return nil, err
	}
	if len(data) == 0 {
		return nil, errCorrupt
	}
	if data[0] != checkpointVersion {
		return nil, fmt.Errorf("the planner's checkpoint has version %d, and this build reads version %d", data[0], checkpointVersion)
	}
	parts := packed.NewReader(data[1:])
	for _, decode := range [checkpointParts]func([]byte) error{
		c.restoreLearnedState, c.agent.UnmarshalJSON, c.groups.UnmarshalBinary, c.model.UnmarshalBinary, c.nodeCosts.UnmarshalBinary,
	} {
		part := parts.String(len(data))
		if !parts.OK() {
			return nil, errCorrupt
		}
		if err := decode([]byte(part)); err != nil && !errors.Is(err, threshold.ErrOtherBounds) {
			return nil, err
		}
	}
	return c, nil
}

func (c *Core) restoreLearnedState(data []byte) error {
	stored := storedState{learnedState: &c.learned}
	plain, err := snappy.Decode(nil, data)
	if err != nil || json.Unmarshal(plain, &stored) != nil {
		return errCorrupt
	}
	if stored.Interval != c.cfg.Interval.String() || len(stored.KeySizes) != c.space.Len() {
		return fmt.Errorf("%w: --interval %s and %d slots", ErrOtherSettings, stored.Interval, len(stored.KeySizes))
	}
	return nil
}
