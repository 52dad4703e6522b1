package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"golang.org/x/text/encoding/unicode"
)

const (
	byteOrderMark = "\xef\xbb\xbf"
	// ctrlZ is the Ctrl-Z that DOS programs end a text with.
	ctrlZ = "\x1a"

	// maxRowBytes leaves room for the longest key with every byte escaped.
	maxRowBytes = 1 << 20
	// These stop input that decompresses to endless bytes with no events. A spreadsheet may have a million blank rows.
	maxSkippedBytes, maxBlankRows = 64 << 20, 4 << 20
)

// toUTF8 decodes UTF-16 and drops a byte-order mark. Any other bytes pass as they are, UTF-8 or not.
func toUTF8(r *bufio.Reader) *bufio.Reader {
	start, _ := r.Peek(4) // the next read meets the same error
	// UTF-16 without a mark shows in the zero halves of its first two letters.
	unmarked := func(zero int) bool {
		return len(start) == 4 && start[zero] == 0 && start[zero+2] == 0 && start[1-zero] != 0
	}
	order := unicode.LittleEndian
	switch {
	case bytes.HasPrefix(start, []byte("\xff\xfe")) || unmarked(1):
	case bytes.HasPrefix(start, []byte("\xfe\xff")) || unmarked(0):
		order = unicode.BigEndian
	case bytes.HasPrefix(start, []byte(byteOrderMark)):
		_, _ = r.Discard(len(byteOrderMark)) // buffered already
		return r
	default:
		return r
	}
	return bufio.NewReaderSize(unicode.UTF16(order, unicode.UseBOM).NewDecoder().Reader(r), headBytes)
}

// lines reads lines of bounded length.
type lines struct {
	reader *bufio.Reader
	end    byte
	number int
	blanks int // in a row
	// pushedBack has lines to be read again. overlong is set while the rest of a long line is still to be skipped.
	pushedBack []byte
	overlong   bool
}

func newLines(head []byte, text io.Reader) lines {
	end := byte('\n')
	if body := bytes.TrimRight(head, "\r\n"); bytes.Contains(body, []byte("\r")) && !bytes.Contains(body, []byte("\n")) {
		end = '\r'
	}
	size := maxRowBytes
	if whole, ok := text.(*bytes.Reader); ok {
		size = whole.Len() + 1
	}
	return lines{reader: bufio.NewReaderSize(text, size), end: end}
}

var errLongRow = badRowError{fmt.Errorf("the row is longer than %d bytes", maxRowBytes)}

// read returns the next line with its ending. It is valid until the next call.
func (l *lines) read() ([]byte, error) {
	if l.overlong {
		if err := l.skipRest(); err != nil {
			return nil, err
		}
	}
	l.number++
	if len(l.pushedBack) > 0 {
		line := l.pushedBack
		if at := bytes.IndexByte(line, l.end); at >= 0 {
			line = line[:at+1]
		}
		l.pushedBack = l.pushedBack[len(line):]
		return line, nil
	}
	line, err := l.reader.ReadSlice(l.end)
	switch {
	case err == nil:
		return line, nil
	case errors.Is(err, bufio.ErrBufferFull):
		l.overlong = true
		return nil, errLongRow
	case errors.Is(err, io.EOF) && len(line) > 0 && string(line) != ctrlZ:
		return line, nil
	}
	return nil, err
}

func (l *lines) skipRest() error {
	for range maxSkippedBytes / maxRowBytes {
		if _, err := l.reader.ReadSlice(l.end); !errors.Is(err, bufio.ErrBufferFull) {
			l.overlong = false
			return err
		}
	}
	return fmt.Errorf("the row is longer than %d bytes, too long even to skip", maxSkippedBytes)
}

// unread pushes back the lines that were read after the given one.
func (l *lines) unread(text []byte, after int) {
	if len(text) > 0 {
		l.pushedBack, l.number = append(text, l.pushedBack...), after
	}
}

// readNonBlank is read for the next line that has any content, without its ending.
func (l *lines) readNonBlank() ([]byte, error) {
	for {
		line, err := l.read()
		// Files that were joined keep their byte-order marks.
		line = bytes.TrimPrefix(trimEnding(line), []byte(byteOrderMark))
		if err != nil || len(trim(line)) > 0 {
			l.blanks = 0
			return line, err
		}
		if err := l.countBlank(); err != nil {
			return nil, err
		}
	}
}

func (l *lines) countBlank() error {
	l.blanks++
	if l.blanks > maxBlankRows {
		return fmt.Errorf("over %d rows in a row are empty", maxBlankRows)
	}
	return nil
}

func (l *lines) position() string { return fmt.Sprint("line ", l.number) }

func trimEnding(line []byte) []byte {
	for n := len(line); n > 0 && (line[n-1] == '\n' || line[n-1] == '\r'); n-- {
		line = line[:n-1]
	}
	return line
}
