package ring

import (
	"crypto/md5"
	"encoding/binary"
	"hash/crc32"
	"math/bits"
)

// A poolHash is one of twemproxy's hash functions. Several differ from the published ones of their names.
type poolHash func(key []byte, char charType) uint32

// A charType masks what a byte becomes when C widens it as a char.
type charType uint32

const (
	signedChar   charType = 1<<32 - 1
	unsignedChar charType = 1<<8 - 1
)

func (c charType) widen(b byte) uint32 { return uint32(int8(b)) & uint32(c) }

// The 64-bit FNV hashes are cut to 32 bits, on which only the low halves of their constants bear.
const (
	fnv32Offset, fnv32Prime = 0x811c9dc5, 0x01000193
	fnv64Offset, fnv64Prime = 0x84222325, 0x000001b3
)

var poolHashes = map[string]poolHash{
	"one_at_a_time": oneAtATime,
	"md5": func(key []byte, _ charType) uint32 {
		digest := md5.Sum(key)
		return binary.LittleEndian.Uint32(digest[:])
	},
	"crc16":    wideCRC16,
	"crc32":    func(key []byte, _ charType) uint32 { return crc32.ChecksumIEEE(key) >> 16 & 0x7fff },
	"crc32a":   func(key []byte, _ charType) uint32 { return crc32.ChecksumIEEE(key) },
	"fnv1_64":  fnv1(fnv64Offset, fnv64Prime),
	"fnv1a_64": fnv1a(fnv64Offset, fnv64Prime),
	"fnv1_32":  fnv1(fnv32Offset, fnv32Prime),
	"fnv1a_32": fnv1a(fnv32Offset, fnv32Prime),
	"hsieh":    superFastHash,
	"murmur":   murmur2,
	"jenkins":  lookup3,
}

func fnv1(offset, prime uint32) poolHash {
	return func(key []byte, char charType) uint32 {
		h := offset
		for _, b := range key {
			h = h*prime ^ char.widen(b)
		}
		return h
	}
}

func fnv1a(offset, prime uint32) poolHash {
	return func(key []byte, char charType) uint32 {
		h := offset
		for _, b := range key {
			h = (h ^ char.widen(b)) * prime
		}
		return h
	}
}

func oneAtATime(key []byte, char charType) (h uint32) {
	for _, b := range key {
		h = (h + char.widen(b)) * (1<<10 + 1)
		h ^= h >> 6
	}
	h *= 1<<3 + 1
	return (h ^ h>>11) * (1<<15 + 1)
}

// wideCRC16 is CRC-16/XMODEM in a register of 32 bits, whose upper half is kept.
func wideCRC16(key []byte, _ charType) (h uint32) {
	for _, b := range key {
		h = h<<8 ^ uint32(crc16Table[byte(h>>8)^b])
	}
	return h
}

// littleEndian reads up to four bytes.
func littleEndian(data []byte) uint32 {
	var word [4]byte
	copy(word[:], data)
	return binary.LittleEndian.Uint32(word[:])
}

// superFastHash is Paul Hsieh's, begun from zero and not from the key's length.
func superFastHash(key []byte, char charType) (h uint32) {
	for ; len(key) >= 4; key = key[4:] {
		h += littleEndian(key[:2])
		h ^= h<<16 ^ littleEndian(key[2:4])<<11
		h += h >> 11
	}
	h += littleEndian(key[:min(len(key), 2)])
	switch len(key) {
	case 1:
		h ^= h << 10
		h += h >> 1
	case 2:
		h ^= h << 11
		h += h >> 17
	case 3:
		h ^= h<<16 ^ char.widen(key[2])<<18
		h += h >> 11
	}
	for _, shifts := range [...][2]uint8{{3, 5}, {4, 17}, {25, 6}} {
		h ^= h << shifts[0]
		h += h >> shifts[1]
	}
	return h
}

// murmur2 is MurmurHash2, with a seed that depends on the key's length.
func murmur2(key []byte, _ charType) uint32 {
	const multiplier = 0x5bd1e995
	h := 0xdeadbeef*uint32(len(key)) ^ uint32(len(key))
	for ; len(key) >= 4; key = key[4:] {
		word := littleEndian(key) * multiplier
		h = h*multiplier ^ (word^word>>24)*multiplier
	}
	if len(key) > 0 {
		h = (h ^ littleEndian(key)) * multiplier
	}
	h = (h ^ h>>13) * multiplier
	return h ^ h>>15
}

// lookup3 is Bob Jenkins's hashlittle with the seed 13, for a key that is not empty.
func lookup3(key []byte, _ charType) uint32 {
	start := 0xdeadbeef + uint32(len(key)) + 13
	a, b, c := start, start, start
	for {
		var block [12]byte
		key = key[copy(block[:], key):]
		a, b, c = a+littleEndian(block[:]), b+littleEndian(block[4:]), c+littleEndian(block[8:])
		if len(key) == 0 {
			break
		}
		// Each round does the same to the three words, which then change places.
		for _, rotation := range [...]int{4, 6, 8, 16, 19, 4} {
			a, b, c = b, c+b, (a-c)^bits.RotateLeft32(c, rotation)
		}
	}
	for _, rotation := range [...]int{14, 11, 25, 16, 4, 14, 24} {
		a, b, c = b, (c^b)-bits.RotateLeft32(b, rotation), a
	}
	return b
}
