package clustermove

import (
	"encoding/binary"
	"slices"
)

const (
	// A dump ends with the version of its format and a checksum.
	dumpTrailer = 10
	// The types, in a dump's first byte, of a set and a hash that are stored as hash tables.
	dumpedSet, dumpedHash = 2, 4
)

// sameValue reports whether two dumps are sure to hold the same value. Each server dumps a hash table in an order of its own.
func sameValue(a, b string) bool {
	if len(a) != len(b) || len(a) <= dumpTrailer {
		return false
	}
	a, b = a[:len(a)-dumpTrailer], b[:len(b)-dumpTrailer]
	if a == b {
		return true
	}
	entries := sortedEntries(a)
	return a[0] == b[0] && entries != nil && slices.Equal(entries, sortedEntries(b))
}

// sortedEntries returns the members of a set, or the fields of a hash with their values, as they are encoded.
// It is nil for any other dump.
func sortedEntries(dump string) (entries []string) {
	stringsPerEntry := map[byte]int{dumpedSet: 1, dumpedHash: 2}[dump[0]]
	count, rest := dumpedLength(dump[1:])
	for stringsPerEntry > 0 && rest != "" {
		size := 0
		for range stringsPerEntry {
			next := dumpedStringSize(rest[size:])
			if next <= 0 || size+next > len(rest) {
				return nil
			}
			size += next
		}
		entries, rest = append(entries, rest[:size]), rest[size:]
	}
	if len(entries) != count {
		return nil
	}
	slices.Sort(entries)
	return entries
}

// dumpedLength reads a length of 6, 14 or 32 bits. It is -1 if text does not begin with one.
func dumpedLength(text string) (length int, rest string) {
	switch {
	case len(text) >= 1 && text[0]>>6 == 0:
		return int(text[0]), text[1:]
	case len(text) >= 2 && text[0]>>6 == 1:
		return int(text[0]&0x3f)<<8 | int(text[1]), text[2:]
	case len(text) >= 5 && text[0] == 0x80:
		return int(binary.BigEndian.Uint32([]byte(text[1:5]))), text[5:]
	}
	return -1, ""
}

// dumpedStringSize returns how many bytes the string at the start of text takes, or 0 if there is none.
func dumpedStringSize(text string) int {
	const int8Mark, int32Mark, compressedMark = 0xc0, 0xc2, 0xc3
	length, rest := dumpedLength(text)
	switch {
	case text == "":
	case text[0] >= int8Mark && text[0] <= int32Mark:
		return 1 + 1<<(text[0]-int8Mark)
	case text[0] == compressedMark:
		length, rest = dumpedLength(text[1:])
		_, rest = dumpedLength(rest) // its length when it is not compressed
	}
	if length < 0 {
		return 0
	}
	return len(text) - len(rest) + length
}
