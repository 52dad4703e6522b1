// Package breakdown says who a node's load is: its top hash tags, key patterns, keys, commands and client addresses.
//
// A [Table] counts events in bounded memory. Its [Summary] can be stored, merged with others, and asked for the top
// entries of one node or of the fleet. Nothing here reads a clock or is random.
package breakdown

import (
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/pkg/ring"
)

// MaxName is the number of bytes that are kept of a name.
const MaxName = 192

// A Dimension is one way to divide the load.
type Dimension uint8

// The dimensions.
const (
	Tag Dimension = iota
	Pattern
	Key
	Command
	Client

	dimensionCount = iota
)

var dimensionNames = [dimensionCount]string{"tag", "pattern", "key", "command", "client"}

// Dimensions returns every dimension.
func Dimensions() []Dimension { return []Dimension{Tag, Pattern, Key, Command, Client} }

func (d Dimension) String() string { return dimensionNames[d] }

// HasSlot reports whether each entry of the dimension is in one slot.
func (d Dimension) HasSlot() bool { return d == Tag || d == Key }

// MarshalText implements [encoding.TextMarshaler].
func (d Dimension) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (d *Dimension) UnmarshalText(text []byte) error {
	i := slices.Index(dimensionNames[:], string(text))
	if i < 0 {
		return fmt.Errorf("%.40q is not tag, pattern, key, command or client", text)
	}
	*d = Dimension(i)
	return nil
}

// Use is an amount of each resource, or a share of each. A figure is zero if no event said anything about it.
type Use struct {
	Requests float64 `json:"requests"`
	// CPU is in seconds.
	CPU float64 `json:"cpu"`
	// Network is in bytes, in and out together.
	Network float64 `json:"network"`
	Memory  float64 `json:"memory"`
}

// Resources returns the resources that a Use has.
func Resources() resource.Set {
	return resource.Set{resource.Requests, resource.CPU, resource.Network, resource.Memory}
}

// Of returns the figure for one resource. For bytes written, which are not counted apart, it is the network's.
func (u Use) Of(kind resource.Kind) float64 {
	switch kind {
	case resource.CPU:
		return u.CPU
	case resource.Network, resource.Writes:
		return u.Network
	case resource.Memory:
		return u.Memory
	}
	return u.Requests
}

// Scaled multiplies the use over time by a factor. Memory, which is held and not used up, stays as it is.
func (u Use) Scaled(factor float64) Use {
	return Use{u.Requests * factor, u.CPU * factor, u.Network * factor, u.Memory}
}

func (u Use) plus(o Use) Use {
	return Use{u.Requests + o.Requests, u.CPU + o.CPU, u.Network + o.Network, u.Memory + o.Memory}
}

func (u Use) times(o Use) Use {
	return Use{u.Requests * o.Requests, u.CPU * o.CPU, u.Network * o.Network, u.Memory * o.Memory}
}

// over divides by another use, and gives zero where that has none.
func (u Use) over(o Use) Use {
	ratio := func(a, b float64) float64 {
		if b == 0 {
			return 0
		}
		return a / b
	}
	return Use{ratio(u.Requests, o.Requests), ratio(u.CPU, o.CPU), ratio(u.Network, o.Network), ratio(u.Memory, o.Memory)}
}

// later adds the use of other events on the same node. Their keys may be the same ones, so memory is not summed.
func (u Use) later(o Use) Use {
	sum := u.plus(o)
	sum.Memory = max(u.Memory, o.Memory)
	return sum
}

func (u *Use) figures() [4]*float64 { return [...]*float64{&u.Requests, &u.CPU, &u.Network, &u.Memory} }

// An Entry is one tag, pattern, key, command or client, and its use.
type Entry struct {
	// Name is any bytes. A tag's is without its braces. If Cut is set, it is only the start of the name.
	Name string
	Cut  bool
	// Slot is that of a tag or a key.
	Slot ring.Slot
	// Samples counts the events that the figures rest on.
	Samples int
	Use
}
