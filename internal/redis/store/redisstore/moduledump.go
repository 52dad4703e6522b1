package redisstore

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"
	"strconv"

	"github.com/cespare/xxhash/v2"
)

// A moduleItem is one number or string that a module has written to a dump.
type moduleItem struct {
	isText bool
	number uint64
	text   []byte
}

// moduleItems returns what a module's dump consists of, whatever the node's version and rdbcompression.
func moduleItems(dump []byte) (items []moduleItem, ok bool) {
	const end, signed, unsigned, float, double, text = 0, 1, 2, 3, 4, 5
	r := &dumpReader{rest: dump}
	if r.byte() != moduleDump {
		return nil, false
	}
	r.length() // the module's id
	for !r.failed {
		switch r.length() {
		case end:
			return items, !r.failed
		case signed, unsigned:
			items = append(items, moduleItem{number: r.length()})
		case float:
			items = append(items, moduleItem{number: uint64(r.signed(4))})
		case double:
			items = append(items, moduleItem{number: uint64(r.signed(8))})
		case text:
			items = append(items, moduleItem{isText: true, text: r.text()})
		default:
			r.failed = true
		}
	}
	return nil, false
}

// moduleChecksum digests a dump without what differs between a value and its restored copy.
func moduleChecksum(kind string, dump []byte) uint64 {
	items, ok := moduleItems(dump)
	switch {
	case !ok:
		return xxhash.Sum64(dump)
	case kind == vectorSetType:
		return vectorSetChecksum(items)
	case kind == jsonType && len(items) == 1:
		return jsonChecksum(items[0].text)
	case kind == topKType:
		clearHeapPointers(items)
	}
	return itemsChecksum(items)
}

func itemsChecksum(items []moduleItem) uint64 {
	digest := xxhash.New()
	for _, item := range items {
		_, _ = digest.Write(binary.LittleEndian.AppendUint64(nil, item.number+uint64(len(item.text))))
		_, _ = digest.Write(item.text)
	}
	return digest.Sum64()
}

// vectorSetChecksum ignores the order of the elements, which RESTORE reverses, and the links
// between them, which are an index. An element is its name, attributes and vector as strings, and
// then numbers, of which the last is the vector's scale.
func vectorSetChecksum(items []moduleItem) uint64 {
	const flags, projected = 3, 1
	header := flags + 1
	if len(items) > flags && items[flags].number&projected != 0 {
		header += 2 // the input's dimension, and the matrix
	}
	header = min(header, len(items))
	sum := itemsChecksum(items[:header])
	var element []moduleItem
	for i := header; i < len(items); i++ {
		if items[i].isText {
			element = append(element, items[i])
		} else if i+1 == len(items) || items[i+1].isText {
			sum += itemsChecksum(append(element, items[i]))
			element = element[:0]
		}
	}
	return sum
}

// clearHeapPointers blanks the addresses in a top-k's heap, which is dumped as it lies in memory.
func clearHeapPointers(items []moduleItem) {
	const heap, bucketSize, pointerAt, pointerSize = 5, 24, 8, 8
	if len(items) <= heap || len(items[heap].text)%bucketSize != 0 {
		return
	}
	items[heap].text = bytes.Clone(items[heap].text)
	for bucket := range slices.Chunk(items[heap].text, bucketSize) {
		clear(bucket[pointerAt : pointerAt+pointerSize])
	}
}

// jsonChecksum rounds fractions to a float32's precision. A document is dumped as text, and the
// module's parser can miss a number's last digit.
func jsonChecksum(document []byte) uint64 {
	const droppedBits = 52 - 23
	var items []moduleItem
	for from, at := 0, 0; ; at++ {
		if at >= len(document) {
			return itemsChecksum(append(items, moduleItem{text: document[from:]}))
		}
		switch c := document[at]; {
		case c == '"':
			for at++; at < len(document) && document[at] != '"'; at++ {
				if document[at] == '\\' {
					at++
				}
			}
		case c >= '0' && c <= '9':
			end := len(document) - len(bytes.TrimLeft(document[at:], "0123456789.eE+-"))
			if number := document[at:end]; bytes.ContainsAny(number, ".eE") {
				value, _ := strconv.ParseFloat(string(number), 64)
				rounded := (math.Float64bits(value) + 1<<(droppedBits-1)) >> droppedBits
				items, from = append(items, moduleItem{text: document[from:at]}, moduleItem{number: rounded}), end
			}
			at = end - 1
		}
	}
}
