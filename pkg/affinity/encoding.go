package affinity

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/bits"
)

// The encoding is a version byte, a byte for the kind of member, the floor, the count of draws,
// and then each group: its weight, its size and its members. Numbers are stored as the distance
// from the previous member, names with their length first.
const version = 1

var errCorrupt = errors.New("affinity: the encoded graph is cut short or corrupt")

// MarshalBinary encodes the groups in a versioned form. The limit is not part of it.
func (g *Graph[M]) MarshalBinary() ([]byte, error) {
	data := appendFloat([]byte{version, kind[M]()}, g.floor)
	data = binary.AppendUvarint(data, g.draws)
	for _, e := range g.sorted() {
		data = binary.AppendUvarint(appendFloat(data, e.weight), uint64(e.size))
		switch members := any(g.membersOf(e)).(type) {
		case []uint32:
			previous := uint32(0)
			for _, m := range members {
				data, previous = binary.AppendUvarint(data, uint64(m-previous)), m
			}
		case []string:
			for _, m := range members {
				data = append(binary.AppendUvarint(data, uint64(len(m))), m...)
			}
		}
	}
	return data, nil
}

// UnmarshalBinary replaces the groups with those that MarshalBinary encoded, sampling them if they
// exceed this graph's limit. After an error the graph is as it was.
func (g *Graph[M]) UnmarshalBinary(data []byte) error {
	switch {
	case len(data) < 2:
		return errCorrupt
	case data[0] != version:
		return fmt.Errorf("affinity: the graph has version %d, and this build reads version %d", data[0], version)
	case data[1] != kind[M]():
		return errors.New("affinity: the graph was encoded with another type of member")
	}
	d := decoder{data: data[2:]}
	decoded := Graph[M]{limit: g.limit, floor: d.float(), draws: d.number()}
	if d.failed || decoded.floor != 0 && !usable(decoded.floor) {
		return errCorrupt
	}
	var buffer [MaxGroup]M
	for len(d.data) > 0 {
		weight, size := d.float(), d.number()
		if !usable(weight) || size < 2 || size > MaxGroup {
			return errCorrupt
		}
		members := buffer[:size]
		d.members(members)
		if d.failed || len(normalize(members)) != len(members) {
			return errCorrupt
		}
		decoded.insert(members, hashGroup(members), weight)
	}
	*g = decoded
	return nil
}

func kind[M Member]() byte {
	if _, isName := any(*new(M)).(string); isName {
		return 's'
	}
	return 'n'
}

// appendFloat stores the bytes reversed, which makes round numbers such as 1 take a few bytes.
func appendFloat(data []byte, x float64) []byte {
	return binary.AppendUvarint(data, bits.ReverseBytes64(math.Float64bits(x)))
}

type decoder struct {
	data   []byte
	failed bool
}

func (d *decoder) number() uint64 {
	x, n := binary.Uvarint(d.data)
	if n <= 0 {
		d.data, d.failed = nil, true
		return 0
	}
	d.data = d.data[n:]
	return x
}

func (d *decoder) float() float64 { return math.Float64frombits(bits.ReverseBytes64(d.number())) }

func (d *decoder) members(into any) {
	switch members := into.(type) {
	case []uint32:
		previous := uint32(0)
		for i := range members {
			previous += uint32(d.number())
			members[i] = previous
		}
	case []string:
		for i := range members {
			size := d.number()
			if size > uint64(len(d.data)) {
				d.failed = true
				return
			}
			members[i], d.data = string(d.data[:size]), d.data[size:]
		}
	}
}
