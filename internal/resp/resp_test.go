package resp

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

func TestCommands(t *testing.T) {
	in := NewReader(iotest.OneByteReader(strings.NewReader("*2\r\n$3\r\nGET\r\n$4\r\n\r\n\x00\xff\r\n\r\n*0\r\n set  a\tb\n")))
	for _, want := range [][]string{{"GET", "\r\n\x00\xff"}, {"set", "a", "b"}} {
		args, frame, err := in.Command()
		if fmt.Sprintf("%q", args) != fmt.Sprintf("%q", want) || !bytes.Equal(frame, AppendCommand(nil, want...)) || err != nil {
			t.Errorf("got %q in %q (%v), want %q", args, frame, err, want)
		}
	}
	if _, _, err := in.Command(); !errors.Is(err, io.EOF) {
		t.Errorf("at the end: %v", err)
	}
}

func TestBadCommandsAreRefused(t *testing.T) {
	for _, input := range []string{
		"*1\r\n:1\r\n", "*-2\r\n", "*1\r\n$-1\r\n", "*01\r\n", "*1\n$1\r\na\r\n", "*1\r\n$1\r\nab\r\n", "*9999999\r\n",
		"*1\r\n$9999999999\r\n", "SET a \"b c\"\r\n", strings.Repeat("a", bufferSize+1),
	} {
		if _, _, err := NewReader(strings.NewReader(input)).Command(); !errors.As(err, new(ProtocolError)) {
			t.Errorf("%.30q: %v", input, err)
		}
	}
}

func TestADeclaredLengthTakesNoMemory(t *testing.T) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, _, err := NewReader(strings.NewReader("*1\r\n$500000000\r\nshort")).Command()
	runtime.ReadMemStats(&after)
	if taken := after.TotalAlloc - before.TotalAlloc; err == nil || taken > 1<<20 {
		t.Errorf("%d bytes allocated (%v)", taken, err)
	}
}

const everyType = "*9\r\n+OK\r\n-ERR no\r\n:-5\r\n$-1\r\n_\r\n$0\r\n\r\n=6\r\ntxt:hi\r\n%1\r\n#t\r\n~2\r\n,1.5\r\n*-1\r\n$2\r\n\r\n\r\n"

func TestReplies(t *testing.T) {
	reply, err := NewReader(strings.NewReader(everyType + "+next\r\n")).Reply()
	if string(reply) != everyType || err != nil {
		t.Fatalf("got %q (%v)", reply, err)
	}
	v := Value(reply).Elements()
	got := []any{v[0].Text(), v[1].Err(), v[2].Int(), v[3].Null(), v[4].Null(), v[5].Null(), v[6].Text(), len(v[7].Elements()), v[8].Text()}
	if want := []any{"OK", Error("ERR no"), int64(-5), true, true, false, "hi", 2, "\r\n"}; !slices.Equal(got, want) {
		t.Errorf("got %#v, want %#v", got, want)
	}
}

func TestAScriptsErrorCanBeLong(t *testing.T) {
	long := AppendError(nil, strings.Repeat("e", 3*bufferSize))
	if reply, err := NewReader(bytes.NewReader(long)).Reply(); !bytes.Equal(reply, long) || err != nil {
		t.Errorf("got %d bytes (%v)", len(reply), err)
	}
}

func TestAnErrorStaysOneLine(t *testing.T) {
	if got := string(AppendError(nil, "ERR a\r\n+OK")); got != "-ERR a  +OK\r\n" {
		t.Errorf("got %q", got)
	}
}

func FuzzReader(f *testing.F) {
	f.Add([]byte(everyType))
	f.Add([]byte("*2\r\n$3\r\nGET\r\n$1\r\na\r\nPING\r\n"))
	f.Fuzz(func(t *testing.T, input []byte) {
		if args, frame, err := NewReader(bytes.NewReader(input)).Command(); err == nil && !bytes.Equal(frame, AppendCommand(nil, args...)) {
			t.Errorf("the frame %q is not that of %q", frame, args)
		}
		reply, err := NewReader(bytes.NewReader(input)).Reply()
		if err != nil {
			return
		}
		if size := Value(reply).size(); size != len(reply) || !bytes.HasPrefix(input, reply) {
			t.Errorf("the reply %q has size %d", reply, size)
		}
		for _, element := range Value(reply).Elements() {
			element.Bytes()
		}
	})
}
