package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/gzip"
	"golang.org/x/text/encoding/unicode"
)

// decompress returns the content of r, which may be gzipped.
func decompress(r io.Reader) (io.Reader, error) {
	buffered := bufio.NewReaderSize(r, headBytes)
	magic, err := buffered.Peek(2)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if string(magic) != "\x1f\x8b" {
		return buffered, nil
	}
	unzipped, err := gzip.NewReader(buffered)
	if err != nil {
		return nil, gzipError(err)
	}
	return &gzipReader{Reader: unzipped}, nil
}

// gzipReader says what is at fault, and goes on saying it: looking ahead must not use an error up.
type gzipReader struct {
	io.Reader
	err error
}

func (g *gzipReader) Read(p []byte) (n int, err error) {
	if g.err == nil {
		if n, g.err = g.Reader.Read(p); g.err != nil && !errors.Is(g.err, io.EOF) {
			g.err = gzipError(g.err)
		}
	}
	return n, g.err
}

func gzipError(err error) error { return fmt.Errorf("the gzip data is damaged or cut short (%w)", err) }

// toUTF8 decodes UTF-16 and drops a byte-order mark. Any other bytes pass as they are, UTF-8 or not.
func toUTF8(r io.Reader) io.Reader {
	buffered := bufio.NewReader(r)
	start, _ := buffered.Peek(4) // the next read meets the same error
	// UTF-16 without a mark shows in the zero halves of its first two letters.
	unmarked := func(zero int) bool {
		return len(start) == 4 && start[zero] == 0 && start[zero+2] == 0 && start[1-zero] != 0
	}
	switch {
	case bytes.HasPrefix(start, []byte(byteOrderMark)):
		_, _ = buffered.Discard(len(byteOrderMark)) // buffered already
	case bytes.HasPrefix(start, []byte("\xff\xfe")) || unmarked(1):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder().Reader(buffered)
	case bytes.HasPrefix(start, []byte("\xfe\xff")) || unmarked(0):
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder().Reader(buffered)
	}
	return buffered
}

const (
	byteOrderMark = "\xef\xbb\xbf"
	// endOfFile is the Ctrl-Z that DOS programs end a text with.
	endOfFile = "\x1a"
)

// lines reads lines of bounded length.
type lines struct {
	reader *bufio.Reader
	end    byte
	number int
}

func newLines(head []byte, text io.Reader) lines {
	end := byte('\n')
	if body := bytes.TrimRight(head, "\r\n"); bytes.Contains(body, []byte("\r")) && !bytes.Contains(body, []byte("\n")) {
		end = '\r'
	}
	return lines{reader: bufio.NewReaderSize(text, maxRowBytes), end: end}
}

var errLongRow = fmt.Errorf("the row is longer than %d bytes", maxRowBytes)

// read returns the next line with its ending. It is valid until the next call.
func (l *lines) read() ([]byte, error) {
	l.number++
	line, err := l.reader.ReadSlice(l.end)
	switch {
	case err == nil:
		return line, nil
	case errors.Is(err, bufio.ErrBufferFull):
		return nil, errLongRow
	case errors.Is(err, io.EOF) && len(line) > 0 && string(line) != endOfFile:
		return line, nil
	}
	return nil, err
}
