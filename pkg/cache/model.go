package cache

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/foreshard/foreshard/internal/base/packed"
	"github.com/foreshard/foreshard/internal/cache/reuse"
	"github.com/foreshard/foreshard/internal/cache/sequence"
)

// A saved model is the magic, the version, the forest, the graph if there is one, and a CRC-32 of all that.
const (
	modelMagic    = "foreshard cache model\n"
	modelVersion  = 1
	maxNameBytes  = 64 << 20
	maxModelBytes = 1 << 30
)

// SaveModel writes what the cache has learned. It holds no values, but with prefetching it names keys.
// Reads wait while it is encoded.
func (c *Cache[V]) SaveModel(to io.Writer) error {
	w := packed.Writer(modelMagic)
	w.Uint(modelVersion)
	c.state.writeModel(&w)
	_, err := to.Write(binary.BigEndian.AppendUint32(w, crc32.ChecksumIEEE(w)))
	return err
}

func (s *sharedState[V]) writeModel(w *packed.Writer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var forest *reuse.Forest
	if s.learned != nil {
		forest = s.learned.Forest()
	}
	forest.Write(w)
	w.Bool(s.prefetcher != nil)
	if s.prefetcher != nil {
		s.prefetcher.model.Write(w, maxNameBytes)
	}
}

// LoadModel replaces what the cache has learned by what [Cache.SaveModel] wrote, so that it starts warm.
// It takes the parts that its own settings use, and goes on learning. The model fits best a cache of the
// size that it was saved from. After an error the cache is as it was.
func (c *Cache[V]) LoadModel(from io.Reader) error {
	s := c.state
	forest, graph, err := readModel(from, s.cfg.Size)
	if err != nil {
		return fmt.Errorf("the cache's saved model: %w", err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.learned != nil && forest != nil {
		s.learned.Restore(forest, reuse.Score{})
	}
	if s.prefetcher != nil && graph != nil {
		s.prefetcher.model = graph
	}
	return nil
}

func readModel(from io.Reader, size int) (forest *reuse.Forest, graph *sequence.Model, err error) {
	magic := make([]byte, len(modelMagic))
	if _, err := io.ReadFull(from, magic); err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, nil, err
	}
	if string(magic) != modelMagic {
		return nil, nil, errors.New("this is not one")
	}
	data, err := io.ReadAll(io.MultiReader(bytes.NewReader(magic), io.LimitReader(from, maxModelBytes)))
	if err != nil {
		return nil, nil, err
	}
	end := max(len(modelMagic), len(data)-crc32.Size)
	r := packed.NewReader(data[len(modelMagic):end])
	r.Version(modelVersion)
	r.Require(bytes.Equal(data[end:], binary.BigEndian.AppendUint32(nil, crc32.ChecksumIEEE(data[:end]))))
	forest = reuse.ReadForest(r)
	if r.Bool() {
		graph = newSequenceModel(size)
		graph.Read(r)
	}
	return forest, graph, r.End()
}
