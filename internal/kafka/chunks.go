package kafka

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"
	"github.com/twmb/franz-go/pkg/kgo"
)

// A checkpoint is stored as chunks keyed "STAGE/SIDE/INDEX". Checkpoints alternate between sides 0
// and 1, so an incomplete one never replaces the last complete one, and compaction keeps just two.
// Each chunk is a version byte, a header and a piece of the data.
const (
	chunkVersion = 1
	chunkBytes   = 512 << 10
	maxChunks    = 1 << 14
)

type chunkHeader struct {
	Sequence, Checksum uint64
	Count              uint32
}

// Checkpoints splits one stage's checkpoints into records for a compacted topic, and joins them
// again. Add all of the topic's records and call Latest before writing the first.
type Checkpoints struct {
	// Stage begins every record's key.
	Stage string
	// sequence numbers the latest complete checkpoint. chunks is the most that each side may have on the topic.
	sequence uint64
	chunks   [2]int
	read     [2]map[int][]byte
}

// Add takes the next record of the topic.
func (c *Checkpoints) Add(record *kgo.Record) {
	var side, index int
	if _, err := fmt.Sscanf(string(record.Key), c.Stage+"/%d/%d", &side, &index); err != nil || side&^1 != 0 || index < 0 || index >= maxChunks {
		return
	}
	if c.read[side] == nil {
		c.read[side] = map[int][]byte{}
	}
	if record.Value == nil {
		delete(c.read[side], index)
		return
	}
	c.read[side][index], c.chunks[side] = record.Value, max(c.chunks[side], index+1)
}

// Latest returns the newest complete checkpoint among the records added, or nil.
func (c *Checkpoints) Latest() (data []byte, err error) {
	for side, chunks := range c.read {
		c.read[side] = nil
		whole, sequence, err := joinChunks(chunks)
		if err != nil {
			return nil, fmt.Errorf("the %s's checkpoint is from another release: %w", c.Stage, err)
		}
		if whole != nil && sequence > c.sequence {
			data, c.sequence = whole, sequence
		}
	}
	return data, nil
}

// joinChunks returns nil if a chunk is missing or the checksum differs. Only an unknown version is an error.
func joinChunks(chunks map[int][]byte) (data []byte, sequence uint64, err error) {
	var first chunkHeader
	for index := 0; index == 0 || index < int(first.Count); index++ {
		chunk := chunks[index]
		if len(chunk) == 0 {
			return nil, 0, nil
		}
		if chunk[0] != chunkVersion {
			return nil, 0, fmt.Errorf("it has version %d, and this build reads version %d", chunk[0], chunkVersion)
		}
		var header chunkHeader
		size, _ := binary.Decode(chunk[1:], binary.BigEndian, &header) // a short chunk fails the checksum
		if index == 0 {
			first = header
		}
		data = append(data, chunk[1+size:]...)
	}
	if xxhash.Sum64(data) != first.Checksum {
		return nil, 0, nil
	}
	return data, first.Sequence, nil
}

// Records returns the chunks of the next checkpoint, and tombstones for any left from a larger one.
// Once all are acknowledged, call Stored.
func (c *Checkpoints) Records(topic string, data []byte) (records []*kgo.Record) {
	pieces, side := slices.Collect(slices.Chunk(data, chunkBytes)), int((c.sequence+1)%2)
	header, _ := binary.Append([]byte{chunkVersion}, binary.BigEndian, chunkHeader{c.sequence + 1, xxhash.Sum64(data), uint32(len(pieces))})
	c.chunks[side] = max(c.chunks[side], len(pieces))
	for index := range c.chunks[side] {
		record := &kgo.Record{Topic: topic, Key: fmt.Appendf(nil, "%s/%d/%d", c.Stage, side, index)}
		if index < len(pieces) {
			record.Value = append(bytes.Clone(header), pieces[index]...)
		}
		records = append(records, record)
	}
	return records
}

// Stored notes that the last checkpoint is complete on the topic, so the next goes to the other side.
func (c *Checkpoints) Stored() { c.sequence++ }
