// Package packed writes and reads the varints and byte strings that binary stored forms are made of.
package packed

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/bits"
)

// maxSum is far above any real sum, and low enough that adding such sums stays finite.
const maxSum = 1e100

var (
	// ErrDamaged is what a [Reader] reports of data that is cut short or out of range.
	ErrDamaged = errors.New("it is damaged")
	// ErrVersion is wrapped in the error for data whose version this release does not know.
	ErrVersion = errors.New("is unknown")
)

// ValidSum reports whether x can be a sum of counts: it is not negative, not NaN, and at most 1e100.
func ValidSum(x float64) bool { return x >= 0 && x <= maxSum }

// A Writer is the data written so far.
type Writer []byte

// Uint writes a number that is not negative.
func (w *Writer) Uint(n uint64) { *w = binary.AppendUvarint(*w, n) }

// Count writes a length or an index.
func (w *Writer) Count(n int) { w.Uint(uint64(n)) }

// Int writes a number of either sign.
func (w *Writer) Int(n int64) { *w = binary.AppendVarint(*w, n) }

// Sum writes a sum of counts. Its bytes are reversed, which makes a small whole number short.
func (w *Writer) Sum(x float64) { w.Uint(bits.ReverseBytes64(math.Float64bits(x))) }

// Shortened rounds a sum to 24 bits, which halves what [Writer.Sum] writes for it.
func Shortened(sum float64) float64 {
	const dropped = 52 - 23
	return math.Float64frombits((math.Float64bits(sum) + 1<<(dropped-1)) >> dropped << dropped)
}

// Bool writes a truth value.
func (w *Writer) Bool(b bool) {
	if b {
		w.Uint(1)
	} else {
		w.Uint(0)
	}
}

// String writes any bytes, with their length.
func (w *Writer) String(s string) {
	w.Count(len(s))
	*w = append(*w, s...)
}

// A Reader reads what a [Writer] wrote. After the first error it returns zeros.
type Reader struct {
	data []byte
	err  error
}

// NewReader returns a reader of data.
func NewReader(data []byte) *Reader { return &Reader{data: data} }

// Version reads a version number, which must be the given one.
func (r *Reader) Version(known uint64) {
	if version := r.Uint(math.MaxUint64); r.err == nil && version != known {
		r.data, r.err = nil, fmt.Errorf("version %d %w: this release reads version %d", version, ErrVersion, known)
	}
}

// Require fails the reader with [ErrDamaged] if ok is false.
func (r *Reader) Require(ok bool) {
	if !ok && r.err == nil {
		r.data, r.err = nil, ErrDamaged
	}
}

// Uint reads a number of at most limit.
func (r *Reader) Uint(limit uint64) uint64 {
	n, size := binary.Uvarint(r.data)
	r.Require(size > 0 && n <= limit)
	if r.err != nil {
		return 0
	}
	r.data = r.data[size:]
	return n
}

// Count reads a length or an index of at most limit.
func (r *Reader) Count(limit int) int { return int(r.Uint(uint64(max(0, limit)))) }

// Int reads a number of either sign.
func (r *Reader) Int() int64 {
	n := r.Uint(math.MaxUint64)
	return int64(n>>1) ^ -int64(n&1)
}

// Sum reads a sum of counts, which is finite and not negative.
func (r *Reader) Sum() float64 {
	x := math.Float64frombits(bits.ReverseBytes64(r.Uint(math.MaxUint64)))
	r.Require(ValidSum(x))
	if r.err != nil {
		return 0
	}
	return x
}

// Bool reads a truth value.
func (r *Reader) Bool() bool { return r.Uint(1) == 1 }

// String reads at most limit bytes.
func (r *Reader) String(limit int) string {
	n := r.Count(limit)
	r.Require(n <= len(r.data))
	if r.err != nil {
		return ""
	}
	s := string(r.data[:n])
	r.data = r.data[n:]
	return s
}

// More reports whether data is left to read. It is false after an error.
func (r *Reader) More() bool { return len(r.data) > 0 }

// OK reports whether there has been no error.
func (r *Reader) OK() bool { return r.err == nil }

// End returns the first error. Unread data is an error too.
func (r *Reader) End() error {
	r.Require(len(r.data) == 0)
	return r.err
}
