package decide

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/klauspost/compress/snappy"

	"github.com/foreshard/foreshard/internal/base/packed"
	"github.com/foreshard/foreshard/internal/planner/threshold"
	"github.com/foreshard/foreshard/pkg/forecast"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A checkpoint is a version byte and then each part with its length first: its learnedState
// as compressed JSON, the threshold's agent, the groups, the forecast and the nodes' cost models.
// A further part, which has its own version, is about the other resources. Releases that know only requests
// skip it, and their checkpoints lack it.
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
	for _, encode := range [checkpointParts + 1]func() ([]byte, error){
		func() ([]byte, error) {
			plain, err := json.Marshal(storedState{c.cfg.Interval.String(), &c.learned})
			return snappy.Encode(nil, plain), err
		},
		c.agent.MarshalJSON, c.groups.MarshalBinary, c.requests.model.MarshalBinary, c.nodeCosts.MarshalBinary, c.marshalResources,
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
		c.restoreLearnedState, c.agent.UnmarshalJSON, c.groups.UnmarshalBinary, c.requests.model.UnmarshalBinary, c.nodeCosts.UnmarshalBinary,
	} {
		part := parts.String(len(data))
		if !parts.OK() {
			return nil, errCorrupt
		}
		if err := decode([]byte(part)); err != nil && !errors.Is(err, threshold.ErrOtherBounds) {
			return nil, err
		}
	}
	if !parts.More() {
		return c, nil
	}
	part := parts.String(len(data))
	if !parts.OK() {
		return nil, errCorrupt
	}
	if err := c.restoreResources([]byte(part)); err != nil {
		return nil, err
	}
	return c, nil
}

// The resources' part is a version byte, and then with their lengths first: the resourceState as compressed JSON, the
// forecast of the fleet's total, and the forecast of each of costKinds, which is empty if there is none.
const resourcesVersion = 1

func (c *Core) marshalResources() ([]byte, error) {
	plain, err := json.Marshal(&c.resources)
	if err != nil {
		return nil, err
	}
	data := packed.Writer{resourcesVersion}
	data.String(string(snappy.Encode(nil, plain)))
	models := []*forecast.Model{c.fleetTotal}
	for _, kind := range costKinds {
		models = append(models, cmp.Or(c.costs[kind], &series{}).model)
	}
	for _, model := range models {
		var part []byte
		if model != nil {
			part, err = model.MarshalBinary()
		}
		if err != nil {
			return nil, err
		}
		data.String(string(part))
	}
	return data, nil
}

func (c *Core) restoreResources(data []byte) error {
	if len(data) > 0 && data[0] != resourcesVersion {
		return fmt.Errorf("the resources in the planner's checkpoint have version %d, and this build reads version %d", data[0], resourcesVersion)
	}
	parts := packed.NewReader(data[min(1, len(data)):])
	plain, err := snappy.Decode(nil, []byte(parts.String(len(data))))
	if err != nil || json.Unmarshal(plain, &c.resources) != nil || !c.resources.fits(c.space.Len()) {
		return errCorrupt
	}
	err = c.fleetTotal.UnmarshalBinary([]byte(parts.String(len(data))))
	for _, kind := range costKinds {
		if part := parts.String(len(data)); part != "" && err == nil {
			c.costs[kind] = &series{model: c.newModel(c.space.Len())}
			err = c.costs[kind].model.UnmarshalBinary([]byte(part))
		}
	}
	if !parts.OK() {
		return errCorrupt
	}
	return err
}

func (r *resourceState) fits(slots int) bool {
	for _, bySlot := range [][]float32{r.MemoryScale, r.Calibration.Kinds[0].Factors, r.Calibration.Kinds[1].Factors} {
		if bySlot != nil && len(bySlot) != slots {
			return false
		}
	}
	return r.Nodes != nil && r.Estimator.Fits(slots)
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
