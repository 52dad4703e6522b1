package redisstore

import (
	"encoding/binary"
	"strconv"
)

// A dumpReader reads the parts of the RDB format. After the first that is malformed it has failed, and returns zeros.
type dumpReader struct {
	rest   []byte
	failed bool
}

func (r *dumpReader) take(n uint64) []byte {
	if r.failed || n > uint64(len(r.rest)) {
		r.failed = true
		return nil
	}
	taken := r.rest[:n:n]
	r.rest = r.rest[n:]
	return taken
}

func (r *dumpReader) byte() byte { return byte(r.signed(1)) }

// signed reads a little-endian integer of up to 8 bytes.
func (r *dumpReader) signed(size uint64) int64 {
	var padded [8]byte
	copy(padded[8-size:], r.take(size))
	return int64(binary.LittleEndian.Uint64(padded[:])) >> (64 - 8*size)
}

func (r *dumpReader) length() uint64 { return r.lengthAfter(r.byte()) }

func (r *dumpReader) lengthAfter(first byte) (n uint64) {
	var more uint64
	switch {
	case first < 0x80:
		n, more = uint64(first&0x3f), uint64(first>>6)
	case first <= 0x81:
		more = 4 << (first & 1)
	default:
		r.failed = true
	}
	for _, b := range r.take(more) {
		n = n<<8 | uint64(b)
	}
	return n
}

// text reads a string, which may be stored as an integer or compressed.
func (r *dumpReader) text() []byte {
	switch first := r.byte(); first {
	case 0xc0, 0xc1, 0xc2:
		return strconv.AppendInt(nil, r.signed(1<<(first&3)), 10)
	case 0xc3:
		stored, size := r.length(), r.length()
		text := decompress(r.take(stored), size)
		r.failed = r.failed || uint64(len(text)) != size
		return text
	default:
		return r.take(r.lengthAfter(first))
	}
}

// decompress undoes LZF, until it has size bytes or the input is malformed.
func decompress(compressed []byte, size uint64) (out []byte) {
	for in := (&dumpReader{rest: compressed}); !in.failed && uint64(len(out)) < size; {
		control := int(in.byte())
		count := control >> 5
		if count == 0 {
			out = append(out, in.take(uint64(control)+1)...)
			continue
		}
		if count == 7 {
			count += int(in.byte())
		}
		from := len(out) - (control&0x1f)<<8 - int(in.byte()) - 1
		if from < 0 || in.failed {
			return nil
		}
		for i := range count + 2 {
			out = append(out, out[from+i]) // one by one, since the ranges may overlap
		}
	}
	return out
}

// listpack reads a string that holds one, and returns its elements, with integers as text.
func (r *dumpReader) listpack() (elements [][]byte) {
	const header, end = 6, 0xff
	in := &dumpReader{rest: r.text()}
	in.take(header)
	for !in.failed && len(in.rest) > 0 && in.rest[0] != end {
		before := len(in.rest)
		elements = append(elements, in.listpackElement())
		// The element's size follows it, in bytes of 7 bits.
		size := before - len(in.rest)
		in.take(1)
		for _, limit := range []int{128, 1<<14 - 1, 1<<21 - 1, 1<<28 - 1} {
			if size >= limit {
				in.take(1)
			}
		}
	}
	r.failed = r.failed || in.failed || len(in.rest) != 1
	return elements
}

func (r *dumpReader) listpackElement() []byte {
	var number int64
	switch first := r.byte(); {
	case first < 0x80:
		number = int64(first)
	case first < 0xc0:
		return r.take(uint64(first & 0x3f))
	case first < 0xe0:
		number = int64(int16(uint16(first)<<11|uint16(r.byte())<<3) >> 3)
	case first < 0xf0:
		return r.take(uint64(first&0x0f)<<8 | uint64(r.byte()))
	case first == 0xf0:
		return r.take(uint64(uint32(r.signed(4))))
	case first <= 0xf4:
		number = r.signed([]uint64{2, 3, 4, 8}[first-0xf1])
	default:
		r.failed = true
	}
	return strconv.AppendInt(nil, number, 10)
}
