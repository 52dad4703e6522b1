package trace

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/parquet-go/parquet-go/encoding/thrift"
	"github.com/parquet-go/parquet-go/format"
)

// The Parquet library allocates whatever lengths a file declares, so they are checked against these limits first.

const maxFooterBytes, maxPageHeaderBytes, maxPageValues = 64 << 20, 1 << 20, 1 << 26

// checkFooter decodes the footer without keeping it. That fails for a list that declares more items than it has
// bytes for.
func checkFooter(data *io.SectionReader) error {
	var tail [8]byte
	if _, err := data.ReadAt(tail[:], data.Size()-8); err != nil || string(tail[4:]) != parquetMagic {
		return damagedParquet(errors.New("it does not end in " + parquetMagic))
	}
	length := int64(binary.LittleEndian.Uint32(tail[:]))
	if length > min(maxFooterBytes, data.Size()-8) {
		return damagedParquet(fmt.Errorf("its footer has %d bytes", length))
	}
	footer := make([]byte, length)
	_, err := data.ReadAt(footer, data.Size()-8-length)
	if err == nil {
		var versionOnly struct {
			Version int32 `thrift:"1"`
		}
		err = thrift.NewDecoder(new(thrift.CompactProtocol).NewReaderFromBytes(footer)).Decode(&versionOnly)
	}
	if err != nil {
		return damagedParquet(err)
	}
	return nil
}

func checkPages(data *io.SectionReader, chunk *format.ColumnMetaData) error {
	return eachPage(data, chunk, func(header format.PageHeader, body *io.SectionReader) (err error) {
		if chunk.Codec == format.Lz4Raw {
			_, err = readPage(header, body, chunk.Codec)
		}
		return err
	})
}

// eachPage visits the pages of a column chunk, as far as they are within the limits.
func eachPage(data *io.SectionReader, chunk *format.ColumnMetaData, visit func(format.PageHeader, *io.SectionReader) error) error {
	at := chunk.DataPageOffset
	if chunk.DictionaryPageOffset != 0 {
		at = chunk.DictionaryPageOffset
	}
	for end := at + chunk.TotalCompressedSize; at < end; {
		header, length, err := pageHeader(data, at, 1<<10)
		if err != nil {
			header, length, err = pageHeader(data, at, maxPageHeaderBytes)
		}
		at += length + int64(header.CompressedPageSize)
		if err != nil || header.CompressedPageSize < 0 || at > min(end, data.Size()) {
			return damagedParquet(errors.New("a page's header cannot be right"))
		}
		values := max(header.DataPageHeader.V.NumValues, header.DataPageHeaderV2.V.NumValues, header.DictionaryPageHeader.V.NumValues)
		if max(header.CompressedPageSize, header.UncompressedPageSize) > maxBlockBytes || values > maxPageValues {
			return fmt.Errorf("a page is over the limit of %d bytes or %d values: write smaller ones", maxBlockBytes, maxPageValues)
		}
		size := int64(header.CompressedPageSize)
		if err := visit(header, io.NewSectionReader(data, at-size, size)); err != nil {
			return err
		}
	}
	return nil
}

func pageHeader(data *io.SectionReader, at int64, within int) (header format.PageHeader, length int64, err error) {
	bytes := make([]byte, within)
	n, _ := data.ReadAt(bytes, at) // too few bytes fail to decode
	reader := new(thrift.CompactProtocol).NewReaderFromBytes(bytes[:n])
	err = thrift.NewDecoder(reader).Decode(&header)
	return header, int64(reader.BytesRead()), err
}
