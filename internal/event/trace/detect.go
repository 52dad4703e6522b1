package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"unicode/utf8"

	"github.com/foreshard/foreshard/internal/event/arrowbatch"
)

const (
	autoFormat = "auto"
	// headBytes is how much of a trace is used to detect its format.
	headBytes = 64 << 10
)

// formats are what --format can name. To add one, write its eventSource, list it here, and teach detect to see it.
var formats = []struct {
	name   string
	binary bool
	open   func(*readPass) (eventSource, error)
}{
	{"csv", false, (*readPass).openCSV},
	{"tsv", false, (*readPass).openTSV},
	{"jsonl", false, (*readPass).openJSONLines},
	{"parquet", true, (*readPass).openParquet},
	{"arrow", true, (*readPass).openArrow},
	{"keys", false, (*readPass).openKeys},
	{"monitor", false, (*readPass).openMonitor},
	{"twitter", false, (*readPass).openTwitter},
	{"meta", false, (*readPass).openCSV},
}

func formatNames() []string {
	names := []string{autoFormat}
	for _, format := range formats {
		names = append(names, format.name)
	}
	return names
}

func (r *readPass) open() (_ eventSource, err error) {
	r.text, r.compressed, err = decompress(bufio.NewReaderSize(r.input, headBytes))
	if err != nil {
		return nil, err
	}
	for _, format := range formats {
		if format.name != r.Format {
			continue
		}
		if !format.binary {
			if err := r.readHead(); err != nil {
				return nil, err
			}
		}
		return format.open(r)
	}
	return r.detect()
}

// unreadableFiles has the beginnings of the files that people may give by mistake.
var unreadableFiles = []struct{ magic, advice string }{
	{"PK\x03\x04", "a zip archive or a spreadsheet: unpack it, or save it as CSV"},
	{"\xd0\xcf\x11\xe0", "a spreadsheet: save it as CSV"},
	{"\xfd7zXZ", "compressed with xz: pipe it through xz -dc"},
	{"\x04\x22\x4d\x18", "compressed with lz4: pipe it through lz4 -dc"},
	{"BZh91AY&SY", "compressed with bzip2: pipe it through bzip2 -dc"},
	{"\xff\xfe\x00\x00", "UTF-32: save it as UTF-8"},
	{"\x1f\x8b", "compressed twice: pipe it through gzip -dc"},
	{"PARE\x15", "encrypted Parquet: decrypt it"},
}

var jsonDocument = regexp.MustCompile(`^\s*(\[\s*\{|\{\s*\n)`)

func (r *readPass) detect() (eventSource, error) {
	start, _ := r.text.Peek(r.text.Buffered()) // what decompress has looked at, and whatever came with it
	begins := func(magic string) bool { return bytes.HasPrefix(start, []byte(magic)) }
	switch {
	case begins(parquetMagic) && !isText(start):
		return r.openParquet()
	case begins(arrowbatch.FileMagic + "\x00"), begins(arrowbatch.StreamMagic):
		return r.openArrow()
	}
	for _, file := range unreadableFiles {
		if begins(file.magic) {
			return nil, errors.New("this is " + file.advice)
		}
	}

	if err := r.readHead(); err != nil {
		return nil, err
	}
	switch {
	case jsonDocument.Match(r.head):
		return nil, errors.New("this looks like a JSON array or document: write one event to a line, as jq -c '.[]' does")
	case jsonLine.Match(r.head):
		return r.openJSONLines()
	case isMonitor(r.head):
		return r.openMonitor()
	}
	src, headerErr := r.openCSV()
	if _, ok := errors.AsType[notAHeaderError](headerErr); !ok {
		return src, headerErr
	}
	if src, err := r.openTwitter(); err == nil {
		return src, nil
	}
	switch {
	case !isText(r.head):
		return nil, fmt.Errorf("this is not text, Parquet or Arrow: it begins %.20q", r.head)
	case isKeyList(r.head):
		return r.openKeys()
	}
	return nil, headerErr
}

func isText(head []byte) bool {
	return !bytes.ContainsFunc(head, func(r rune) bool { return r < ' ' && !bytes.ContainsRune([]byte("\t\r\n"+ctrlZ), r) })
}

// readHead sets r.head to the whole lines at the start of the text, without consuming them.
func (r *readPass) readHead() error {
	r.text = toUTF8(r.text)
	size := headBytes
	if r.now != nil { // a live pipe may take long to fill the head
		size = r.firstLines()
	}
	head, err := r.text.Peek(size)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if end := bytes.LastIndexAny(head, "\r\n"); err == nil && len(bytes.TrimSpace(head[:end+1])) > 0 {
		head = head[:end+1]
	}
	r.head = bytes.Clone(head)
	switch {
	case len(bytes.TrimSpace(head)) == 0 && err != nil:
		return errors.New("the trace is empty")
	case !utf8.Valid(head) && isText(head):
		r.note("the text is not UTF-8, and its keys are taken byte for byte: if it was saved in a code page, convert it with iconv")
	}
	return nil
}

// firstLines waits for a whole line, and returns how much has come by then.
func (r *readPass) firstLines() int {
	for {
		head, _ := r.text.Peek(r.text.Buffered())
		if bytes.ContainsAny(bytes.TrimLeft(head, "\r\n"), "\r\n") {
			return len(head)
		}
		if _, err := r.text.Peek(len(head) + 1); err != nil {
			return headBytes
		}
	}
}

// randomAccess returns the content for a format that needs to seek. A pipe or compressed input is first copied to
// a temporary file.
func (r *readPass) randomAccess() (*io.SectionReader, error) {
	if r.stored != nil && !r.compressed {
		return io.NewSectionReader(r.stored, 0, r.stored.Size()), nil
	}
	// maxGrowth stops a decompression bomb: real columnar data is compressed already, and does not shrink a
	// thousandfold.
	const maxGrowth, piece = 1000, 64 << 20
	file, err := r.newTempFile()
	if err != nil {
		return nil, err
	}
	for size := int64(0); size <= piece+maxGrowth*r.input.bytes; {
		n, err := io.CopyN(file, r.text, piece)
		size += n
		if errors.Is(err, io.EOF) {
			return io.NewSectionReader(file, 0, size), nil
		} else if err != nil {
			return nil, err
		}
	}
	return nil, fmt.Errorf("it unpacks to over %d times its size: unpack it first, if that is right", maxGrowth)
}
