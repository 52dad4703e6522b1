package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

// maxWindowBytes is the most memory that zstd data may ask for. It is the window of zstd --long, and zstd's
// default limit.
const maxWindowBytes = 128 << 20

// decompress returns the content of r, and whether it was compressed.
func decompress(r *bufio.Reader) (_ *bufio.Reader, compressed bool, err error) {
	magic, err := r.Peek(4)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, false, err
	}
	u := &decompressor{}
	switch {
	case bytes.HasPrefix(magic, []byte("\x1f\x8b")):
		u.method = "gzip"
		u.content, err = gzip.NewReader(r)
	// The second magic number is a skippable frame, which pzstd writes first.
	case bytes.HasPrefix(magic, []byte("\x28\xb5\x2f\xfd")), bytes.HasPrefix(magic, []byte("\x50\x2a\x4d\x18")):
		u.method = "zstd"
		// On its own the decoder starts no goroutine, and so needs no closing.
		u.content, err = zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindowBytes))
	default:
		return r, false, nil
	}
	if err != nil {
		return nil, true, u.explain(err)
	}
	content := bufio.NewReaderSize(u, headBytes)
	_, _ = content.Peek(len(magic)) // the next read meets the same error
	return content, true, nil
}

// decompressor names the compression in its errors. It repeats an error on every later read, so a Peek cannot
// swallow it.
type decompressor struct {
	method  string
	content io.Reader
	err     error
}

func (u *decompressor) Read(p []byte) (n int, err error) {
	if u.err == nil {
		n, u.err = u.content.Read(p)
		if u.err != nil && !errors.Is(u.err, io.EOF) {
			u.err = u.explain(u.err)
		}
	}
	return n, u.err
}

func (u *decompressor) explain(err error) error {
	if errors.Is(err, zstd.ErrWindowSizeExceeded) || errors.Is(err, zstd.ErrDecoderSizeExceeded) {
		return fmt.Errorf("the zstd data needs a window of over %d bytes: pipe it through zstd -dc --long=31", maxWindowBytes)
	}
	return fmt.Errorf("the %s data is damaged or cut short (%w)", u.method, err)
}
