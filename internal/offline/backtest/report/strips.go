package report

import (
	"bytes"
	"encoding/base64"
	"html/template"
	"image"
	"image/color"
	"image/png"
	"math"
	"slices"
)

const (
	// maxRows bounds a strip. With more nodes, a row shows the furthest from the mean of several.
	maxRows = 128
	// shades is how many there are on either side of the mean.
	shades = 8
)

// strips show how far each node was from the mean: a row for each, in an image for each policy.
type strips struct {
	Images []template.URL
	// Height is in pixels. Rows labels some of them, from the top.
	Height int
	Rows   []tick
	// Scale is the distance that has the strongest shade.
	Scale string
}

func (l loads) strips() (strips, error) {
	nodesInRow := (l.Nodes + maxRows - 1) / maxRows
	rows := (l.Nodes + nodesInRow - 1) / nodesInRow
	var distances [len(l.rates)][]float64 // by row, then column
	var sizes []float64
	for p, columns := range l.rates {
		distances[p] = make([]float64, rows*len(columns))
		for c, rates := range columns {
			middle := mean(rates)
			for n, rate := range rates {
				if cell := &distances[p][n/nodesInRow*len(columns)+c]; math.Abs(rate-middle) > math.Abs(*cell) {
					*cell = rate - middle
				}
			}
		}
		for _, distance := range distances[p] {
			sizes = append(sizes, math.Abs(distance))
		}
	}
	// A few outliers must not leave all else pale, and an even load must not look dramatic.
	slices.Sort(sizes)
	scale := roundUp(max(sizes[len(sizes)*98/100], mean(slices.Concat(l.rates[0]...))/5))

	const labelHeight = 13
	s := strips{Height: rows * min(max(labelHeight*maxLines/rows, 1), labelHeight), Scale: compact(scale)}
	for row := 0; row < rows; row += (labelHeight*rows + s.Height - 1) / s.Height {
		s.Rows = append(s.Rows, tick{100 * (float64(row) + 0.5) / float64(rows), l.Timeline.Nodes[row*nodesInRow]})
	}
	for _, cells := range distances {
		strip := image.NewPaletted(image.Rect(0, 0, len(cells)/rows, rows), palette())
		for i, distance := range cells {
			strip.Pix[i] = uint8(shades + math.Round(shades*min(max(distance/scale, -1), 1)))
		}
		var encoded bytes.Buffer
		if err := png.Encode(&encoded, strip); err != nil {
			return s, err
		}
		s.Images = append(s.Images, template.URL("data:image/png;base64,"+base64.StdEncoding.EncodeToString(encoded.Bytes())))
	}
	return s, nil
}

// palette goes from blue to orange through transparent, which suits a light page and a dark one.
func palette() (colours color.Palette) {
	for shade := -shades; shade <= shades; shade++ {
		c := color.NRGBA{R: 0xe0, G: 0x5a, B: 0x10, A: uint8(255 * max(shade, -shade) / shades)}
		if shade < 0 {
			c.R, c.G, c.B = 0x2f, 0x7f, 0xd6
		}
		colours = append(colours, c)
	}
	return colours
}
