package trace

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/parquet-go/parquet-go/encoding/thrift"
	"github.com/parquet-go/parquet-go/format"
	"github.com/pierrec/lz4/v4"
)

// The Parquet library lacks the older LZ4 codec, and on a damaged page of LZ4_RAW it allocates without end.

// unpackColumns writes a file with the same footer, which has only some leaf columns, and no LZ4 of the older kind.
func unpackColumns(dst io.Writer, data *io.SectionReader, footer format.FileMetaData, leaves []int) (size int64, err error) {
	out := bufio.NewWriter(dst)
	write := func(parts ...[]byte) {
		for _, part := range parts {
			_, _ = out.Write(part) // Flush reports it
			size += int64(len(part))
		}
	}
	write([]byte(parquetMagic))
	footer.RowGroups = slices.Clone(footer.RowGroups)
	for g := range footer.RowGroups {
		group := &footer.RowGroups[g]
		group.Columns = slices.Clone(group.Columns)
		for _, leaf := range leaves {
			chunk, start := &group.Columns[leaf].MetaData, size
			err := eachPage(data, chunk, func(header format.PageHeader, stored *io.SectionReader) error {
				body, err := readPage(header, stored, chunk.Codec)
				if err != nil {
					return err
				}
				if chunk.Codec == format.Lz4 {
					header.CompressedPageSize, header.CRC = int32(len(body)), 0
				}
				encoded, err := thrift.Marshal(new(thrift.CompactProtocol), &header)
				write(encoded, body)
				return err
			})
			if err != nil {
				return 0, err
			}
			chunk.DataPageOffset, chunk.DictionaryPageOffset, chunk.TotalCompressedSize = start, 0, size-start
			if chunk.Codec == format.Lz4 {
				chunk.Codec = format.Uncompressed
			}
		}
	}
	encoded, err := thrift.Marshal(new(thrift.CompactProtocol), &footer)
	if err != nil {
		return 0, damagedParquet(err)
	}
	write(encoded, binary.LittleEndian.AppendUint32(nil, uint32(len(encoded))), []byte(parquetMagic))
	if err := out.Flush(); err != nil {
		return 0, fmt.Errorf("unpacking its LZ4: %w: set TMPDIR to a directory with more room", err)
	}
	return size, nil
}

// readPage returns a page's body as it is stored, or unpacked if that is with the older LZ4. It checks LZ4_RAW.
func readPage(header format.PageHeader, stored *io.SectionReader, codec format.CompressionCodec) ([]byte, error) {
	body := make([]byte, stored.Size())
	if _, err := io.ReadFull(stored, body); err != nil {
		return nil, damagedParquet(err)
	}
	levels := 0
	if v2 := header.DataPageHeaderV2.V; header.Type == format.DataPageV2 {
		levels = int(v2.DefinitionLevelsByteLength) + int(v2.RepetitionLevelsByteLength) // these are never compressed
		if v2.IsCompressed.Valid && !v2.IsCompressed.V {
			levels = len(body)
		}
	}
	if codec != format.Lz4 && codec != format.Lz4Raw || levels == len(body) {
		return body, nil
	}
	const maxRatio = 256
	size := int(header.UncompressedPageSize)
	if levels < 0 || levels > min(len(body), size) || size > maxRatio*len(body) {
		return nil, damagedParquet(errors.New("a page's header cannot be right"))
	}
	page := make([]byte, size)
	copy(page, body[:levels])
	switch src, dst := body[levels:], page[levels:]; {
	case codec == format.Lz4Raw && unpackBlock(src, dst):
		return body, nil
	case codec == format.Lz4 && (unpackHadoop(src, dst) || unpackBlock(src, dst) || unpackFrame(src, dst)): // writers differ
		return page, nil
	}
	return nil, damagedParquet(errors.New("a page is not LZ4"))
}

// unpackBlock reports whether src is one block that fills dst.
func unpackBlock(src, dst []byte) bool {
	n, err := lz4.UncompressBlock(src, dst)
	return err == nil && n == len(dst)
}

func unpackFrame(src, dst []byte) bool {
	_, err := io.ReadFull(lz4.NewReader(bytes.NewReader(src)), dst)
	return err == nil
}

// unpackHadoop reads groups of blocks. A group begins with its length once unpacked, and a block with its own length.
func unpackHadoop(src, dst []byte) bool {
	length := func(limit int) (n int, ok bool) {
		if len(src) < 4 || int64(binary.BigEndian.Uint32(src)) > int64(limit) {
			return 0, false
		}
		n, src = int(binary.BigEndian.Uint32(src)), src[4:]
		return n, true
	}
	for len(src) > 0 {
		left, ok := length(len(dst))
		for ok && left > 0 {
			var packed int
			packed, ok = length(len(src) - 4)
			n, err := lz4.UncompressBlock(src[:packed], dst[:left])
			ok = ok && err == nil
			if ok {
				src, dst, left = src[packed:], dst[n:], left-n
			}
		}
		if !ok {
			return false
		}
	}
	return len(dst) == 0
}
