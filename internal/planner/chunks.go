package planner

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"
	"github.com/twmb/franz-go/pkg/kgo"
)

// A checkpoint is stored as chunks keyed "planner/SIDE/INDEX". Checkpoints go to the two sides in
// turn, so one that is cut short never replaces the last whole one, and compaction keeps just two.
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

var errChunkVersion = errors.New("the planner's checkpoint is from another release")

// A shelf is what the state topic holds of checkpoints.
type shelf struct {
	// sequence is that of the latest whole checkpoint, and held how many chunks each side may have.
	sequence uint64
	held     [2]int
	read     [2]map[int][]byte
}

func chunkKey(side, index int) []byte { return fmt.Appendf(nil, "planner/%d/%d", side, index) }

// add takes the next record of the topic.
func (s *shelf) add(record *kgo.Record) {
	var side, index int
	if _, err := fmt.Sscanf(string(record.Key), "planner/%d/%d", &side, &index); err != nil || side&^1 != 0 || index < 0 || index >= maxChunks {
		return
	}
	if s.read[side] == nil {
		s.read[side] = map[int][]byte{}
	}
	if record.Value == nil {
		delete(s.read[side], index)
		return
	}
	s.read[side][index], s.held[side] = record.Value, max(s.held[side], index+1)
}

// latest returns the newest whole checkpoint among the records added, or nil.
func (s *shelf) latest() (data []byte, err error) {
	for side, chunks := range s.read {
		s.read[side] = nil
		whole, sequence, err := join(chunks)
		if err != nil {
			return nil, err
		}
		if whole != nil && sequence > s.sequence {
			data, s.sequence = whole, sequence
		}
	}
	return data, nil
}

func join(chunks map[int][]byte) (data []byte, sequence uint64, err error) {
	var first chunkHeader
	for index := 0; index == 0 || index < int(first.Count); index++ {
		chunk := chunks[index]
		if len(chunk) == 0 {
			return nil, 0, nil
		}
		if chunk[0] != chunkVersion {
			return nil, 0, fmt.Errorf("%w: it has version %d, and this build reads version %d", errChunkVersion, chunk[0], chunkVersion)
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

// records returns what stores the next checkpoint. Once all are acknowledged, call stored.
func (s *shelf) records(topic string, data []byte) (records []*kgo.Record) {
	pieces, side := slices.Collect(slices.Chunk(data, chunkBytes)), int((s.sequence+1)%2)
	header, _ := binary.Append([]byte{chunkVersion}, binary.BigEndian, chunkHeader{s.sequence + 1, xxhash.Sum64(data), uint32(len(pieces))})
	s.held[side] = max(s.held[side], len(pieces))
	for index := range s.held[side] {
		record := &kgo.Record{Topic: topic, Key: chunkKey(side, index)}
		if index < len(pieces) {
			record.Value = append(bytes.Clone(header), pieces[index]...)
		}
		records = append(records, record)
	}
	return records
}

func (s *shelf) stored() { s.sequence++ }
