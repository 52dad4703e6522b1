package trace

import (
	"fmt"
	"math"
	"time"

	"github.com/foreshard/foreshard/pkg/events"
)

// detailFields are those that most traces lack. A series has none.
var detailFields = []field{cpuField, bytesInField, bytesOutField, memoryField, commandField, addressField, databaseField}

func (c *cells) readDetails(e *events.Event, row [][]byte) error {
	cpu, err := c.amount(row, cpuField, float64(events.MaxCPU))
	if err != nil {
		return err
	}
	e.CPU = time.Duration(cpu)
	for i, size := range [...]*uint32{&e.BytesIn, &e.BytesOut, &e.Memory} {
		bytes, err := c.amount(row, bytesInField+field(i), math.MaxUint32)
		if err != nil {
			return err
		}
		*size = uint32(bytes)
	}
	e.Command, e.ClientAddress = c.labels.of(c.trimmed(row, commandField)), c.labels.of(c.trimmed(row, addressField))
	c.databases.qualify(e, withoutZeroDecimal(c.trimmed(row, databaseField)))
	return nil
}

// amount rounds a cost, since a row that counts many accesses has their mean.
func (c *cells) amount(row [][]byte, f field, limit float64) (float64, error) {
	text := c.trimmed(row, f)
	if len(text) == 0 || isGap(text) {
		return 0, nil
	}
	value, err := c.numbers.parse(f, text)
	if value > limit {
		return 0, fmt.Errorf("%s %.40q is over the limit of %.0f", f, text, limit)
	}
	return math.Round(value), err
}

// labels has the commands and client addresses that have been seen, so that a row allocates none.
type labels map[string]string

func (l labels) of(text []byte) string {
	const labelsKept = 4096
	if len(text) == 0 {
		return ""
	}
	label, known := l[string(text)]
	if !known {
		label = string(text)
		if len(l) < labelsKept && len(label) <= events.MaxLabelBytes {
			l[label] = label
		}
	}
	return label
}
