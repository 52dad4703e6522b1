package ring

import (
	"cmp"
	"crypto/md5"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/bits"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/cespare/xxhash/v2"
)

// The distributions of a twemproxy pool that give a key a place.
const (
	Ketama = "ketama"
	Modula = "modula"
)

const (
	// maxServerNameBytes is below where twemproxy cuts a name short.
	maxServerNameBytes = 255
	// A server of average weight has 40 digests on the continuum, and each gives four points.
	ketamaPoints, pointsPerDigest = 160, 4
)

// Twemproxy is what decides on which server a twemproxy pool keeps a key.
//
// Each server has a run of slots, its home slots, in proportion to its weight. The pool's own hash chooses the run,
// and xxhash64 the slot in it. The pool's hash cannot do both: the default one gives similar keys almost the same
// value, and crc32 has 15 bits.
type Twemproxy struct {
	// Hash and Distribution have the names that they have in nutcracker.yml.
	Hash         string `json:"hash"`
	Distribution string `json:"distribution"`
	// HashTag is two bytes, or empty.
	HashTag string `json:"hash_tag,omitempty"`
	// UnsignedChar is for a twemproxy that was built where C's char is unsigned, as on ARM under Linux.
	// Most of its hashes then differ for keys that are not ASCII.
	UnsignedChar bool `json:"unsigned_char,omitempty"`
	// Servers may be in any order.
	Servers []PoolServer `json:"servers"`
}

// A PoolServer is one entry of a pool's servers.
type PoolServer struct {
	// Name is what twemproxy hashes: the given name, or else HOST:PORT, or HOST alone if the port is 11211.
	Name   string `json:"name"`
	Weight uint32 `json:"weight"`
	// Node is the fleet's name for the server. Several servers may be one node.
	Node string `json:"node"`
}

// TwemproxyHashes returns the names that [Twemproxy.Hash] may have.
func TwemproxyHashes() []string { return slices.Sorted(maps.Keys(poolHashes)) }

// Home returns the placement in which twemproxy finds every key that is not colocated,
// or nil if the space is not a pool's.
func (s Space) Home() *Placement {
	if s.custom == nil || s.custom.pool == nil {
		return nil
	}
	p, home := s.custom.pool, &Placement{space: s, owners: make([]uint16, s.Len())}
	for i, server := range p.servers {
		if !slices.Contains(home.names, server.Node) {
			home.names = append(home.names, server.Node)
		}
		node := uint16(slices.Index(home.names, server.Node))
		for slot := p.firstSlots[i]; slot < p.firstSlots[i+1]; slot++ {
			home.owners[slot] = node
		}
	}
	return home
}

type pool struct {
	hash    poolHash
	char    charType
	servers []PoolServer // in twemproxy's order
	// firstSlots has each server's first slot, and then the number of slots.
	firstSlots []Slot
	// A key is on the server of the first point at or after its hash. Under modula, the hash is taken modulo modulus first.
	points  []uint32
	owners  []uint16
	modulus uint32
}

func newPool(t Twemproxy, slots int) (*pool, error) {
	p := &pool{hash: poolHashes[t.Hash], char: signedChar}
	if t.UnsignedChar {
		p.char = unsignedChar
	}
	// twemproxy sorts its servers so, whatever their order in the file.
	p.servers = slices.SortedFunc(slices.Values(t.Servers), func(a, b PoolServer) int {
		return cmp.Or(len(a.Name)-len(b.Name), strings.Compare(a.Name, b.Name))
	})
	total, err := totalWeight(p.servers)
	switch {
	case err != nil:
		return nil, err
	case p.hash == nil:
		return nil, fmt.Errorf("hash %.40q is not one of %s", t.Hash, strings.Join(TwemproxyHashes(), ", "))
	case t.HashTag != "" && (len(t.HashTag) != 2 || !utf8.ValidString(t.HashTag)):
		return nil, fmt.Errorf("hash_tag %.40q is not two characters", t.HashTag)
	case t.Distribution == Ketama:
		p.placeKetamaPoints(total)
	case t.Distribution == Modula:
		for i, server := range p.servers {
			p.modulus += server.Weight
			p.points, p.owners = append(p.points, p.modulus-1), append(p.owners, uint16(i))
		}
	default:
		return nil, fmt.Errorf("distribution %.40q is not %s or %s", t.Distribution, Ketama, Modula)
	}
	// Every server gets one slot, and its share of the rest.
	rest, before := uint64(slots-len(p.servers)), uint64(0)
	for i, server := range p.servers {
		p.firstSlots = append(p.firstSlots, Slot(i)+Slot(rest*before/uint64(total)))
		before += uint64(server.Weight)
	}
	p.firstSlots = append(p.firstSlots, Slot(slots))
	return p, nil
}

func totalWeight(sorted []PoolServer) (uint32, error) {
	if len(sorted) == 0 || len(sorted) > MaxNodes {
		return 0, fmt.Errorf("%d servers: a pool takes 1 to %d", len(sorted), MaxNodes)
	}
	var total uint64
	for i, server := range sorted {
		total += uint64(server.Weight)
		switch {
		case len(server.Name) > maxServerNameBytes || !utf8.ValidString(server.Name):
			return 0, fmt.Errorf("server name %.40q is not UTF-8 text of up to %d bytes", server.Name, maxServerNameBytes)
		case i > 0 && server.Name == sorted[i-1].Name:
			return 0, fmt.Errorf("two servers are named %q", server.Name)
		case server.Weight == 0 || server.Node == "":
			return 0, fmt.Errorf("server %q needs a weight and a node", server.Name)
		case total > math.MaxUint32:
			return 0, errors.New("the servers' weights add up to more than 32 bits")
		}
	}
	return uint32(total), nil
}

func (p *pool) placeKetamaPoints(totalWeight uint32) {
	type point struct {
		at    uint32
		owner uint16
	}
	var points []point
	for i, server := range p.servers {
		// twemproxy rounds each step to 32 bits, which can leave a server with 39 digests where it is due 40.
		share := float32(server.Weight) / float32(totalWeight)
		digests := int(float32(float32(float32(share*ketamaPoints)/pointsPerDigest) * float32(len(p.servers))))
		for n := range digests {
			digest := md5.Sum(fmt.Appendf(nil, "%s-%d", server.Name, n))
			for word := range slices.Chunk(digest[:], len(digest)/pointsPerDigest) {
				points = append(points, point{binary.LittleEndian.Uint32(word), uint16(i)})
			}
		}
	}
	slices.SortStableFunc(points, func(a, b point) int { return cmp.Compare(a.at, b.at) })
	for _, point := range points {
		p.points, p.owners = append(p.points, point.at), append(p.owners, point.owner)
	}
}

func (p *pool) slot(tag []byte) Slot {
	var hash uint32
	if len(tag) > 0 { // twemproxy does not hash the empty key
		hash = p.hash(tag, p.char)
	}
	if p.modulus > 0 {
		hash %= p.modulus
	}
	at, _ := slices.BinarySearch(p.points, hash)
	if at == len(p.points) {
		at = 0
	}
	first, next := p.firstSlots[p.owners[at]], p.firstSlots[p.owners[at]+1]
	offset, _ := bits.Mul64(xxhash.Sum64(tag), uint64(next-first))
	return first + Slot(offset)
}
