// Package warm brings tables into the processor's cache.
package warm

import "unsafe"

const line = 64

// Table reads a table from end to end, if it is about to have so many lookups that most of its lines will be
// needed. In order they come in many times faster than one by one, at random.
func Table[T any](table []T, lookups int) {
	size := len(table) * int(unsafe.Sizeof(*new(T)))
	if lookups >= size/line {
		_ = touch(unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(table))), size))
	}
}

//go:noinline
func touch(bytes []byte) (sum byte) {
	for i := 0; i < len(bytes); i += line {
		sum += bytes[i]
	}
	return sum
}
