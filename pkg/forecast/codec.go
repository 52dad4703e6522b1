package forecast

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
)

// A codec writes the values that it is given, or reads into them. It does nothing after an error.
type codec struct {
	w       io.Writer
	r       io.Reader
	err     error
	scratch []byte
}

func (c *codec) reading() bool { return c.r != nil }

// values takes pointers to fixed-size numbers, and slices of them.
func (c *codec) values(values ...any) {
	for _, v := range values {
		switch {
		case c.err != nil:
			return
		case c.reading():
			c.err = binary.Read(c.r, binary.LittleEndian, v)
		default:
			c.err = binary.Write(c.w, binary.LittleEndian, v)
		}
	}
}

// count writes n, or reads a count. A damaged count above limit is an error.
func (c *codec) count(n, limit int) int {
	stored := int64(n)
	c.values(&stored)
	if c.err == nil && (stored < 0 || stored > int64(limit)) {
		c.err = fmt.Errorf("a count of %d is outside 0 to %d", stored, limit)
	}
	if c.err != nil {
		return 0
	}
	return int(stored)
}

// row stores all the first bytes, then all the second and so on, which compresses far better.
func (c *codec) row(r *row, width int) {
	if c.err != nil {
		return
	}
	if cap(c.scratch) < 4*width {
		c.scratch = make([]byte, 4*width)
	}
	b := c.scratch[:4*width]
	if !c.reading() {
		for i, v := range *r {
			n := bits(v)
			b[i], b[width+i], b[2*width+i], b[3*width+i] = byte(n>>24), byte(n>>16), byte(n>>8), byte(n)
		}
		_, c.err = c.w.Write(b)
		return
	}
	_, c.err = io.ReadFull(c.r, b)
	if c.err != nil {
		return
	}
	*r = make(row, width)
	for i := range width {
		(*r)[i] = math.Float32frombits(uint32(b[i])<<24 | uint32(b[width+i])<<16 | uint32(b[2*width+i])<<8 | uint32(b[3*width+i]))
	}
}

// finish reads to the end, which is where the checksum is verified.
func (c *codec) finish() {
	if c.err != nil {
		return
	}
	switch _, err := io.ReadFull(c.r, make([]byte, 1)); {
	case err == nil:
		c.err = errors.New("it has data after its end")
	case !errors.Is(err, io.EOF):
		c.err = err
	}
}
