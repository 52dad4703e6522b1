package preflight

import (
	"slices"
	"strconv"
	"strings"
)

// A release is a product with its major and minor version, which decide the dump format.
type release struct {
	product string
	number  [2]int
}

// dumpFormats has the RDB version that each release writes.
var dumpFormats = map[release]int{
	{"Redis", [2]int{7, 0}}: 10, {"Redis", [2]int{7, 2}}: 11, {"Redis", [2]int{7, 4}}: 12,
	{"Redis", [2]int{8, 0}}: 12, {"Redis", [2]int{8, 2}}: 12,
	{"Valkey", [2]int{7, 2}}: 11, {"Valkey", [2]int{8, 0}}: 11, {"Valkey", [2]int{8, 1}}: 11,
	{"Valkey", [2]int{9, 0}}: 80, {"Valkey", [2]int{9, 1}}: 80,
}

// lastSharedFormat is the one at which Valkey parted from Redis.
const lastSharedFormat = 11

func parseRelease(version string) (r release) {
	product, numbers, _ := strings.Cut(version, " ")
	r.product = product
	for i, part := range strings.SplitN(numbers+"..", ".", 3)[:2] {
		r.number[i], _ = strconv.Atoi(part)
	}
	return r
}

// CanReadDumps reports whether a server of one version, such as "Redis 7.0.15", is sure to read the dumps of another.
func CanReadDumps(reader, writer string) bool {
	reads, _ := readsDumps(reader, writer)
	return reads
}

// readsDumps also reports whether both formats are known, so that a no is certain.
func readsDumps(reader, writer string) (reads, known bool) {
	r, w := parseRelease(reader), parseRelease(writer)
	readerFormat, writerFormat := dumpFormats[r], dumpFormats[w]
	known = readerFormat != 0 && writerFormat != 0
	switch {
	case r.product == w.product:
		return slices.Compare(r.number[:], w.number[:]) >= 0 || known && readerFormat == writerFormat, known
	case writerFormat == 0 || writerFormat > lastSharedFormat:
		return false, known
	case readerFormat == 0:
		return r.number[0] >= 8, false
	}
	return readerFormat >= writerFormat, true
}
