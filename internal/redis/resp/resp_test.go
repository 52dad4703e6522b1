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

// parse feeds input in pieces of the given size, and overwrites each once it has been kept.
func parse(input string, piece int) (commands []string, err error) {
	p := Parser{MaxBytes: 1 << 20}
	for part := range slices.Chunk([]byte(input), piece) {
		for p.Feed(part); ; {
			c, err := p.Next()
			if err != nil {
				return commands, err
			}
			if c.Args == nil {
				break
			}
			if !bytes.Equal(c.Frame, AppendCommand(nil, c.Args...)) {
				return nil, fmt.Errorf("the frame %q is not that of %q", c.Frame, c.Args)
			}
			commands = append(commands, fmt.Sprintf("%q", c.Args))
		}
		p.Keep()
		clear(part)
	}
	return commands, nil
}

const someCommands = "*2\r\n$3\r\nGET\r\n$4\r\n\r\n\x00\xff\r\n\r\n*0\r\n*-1\r\n set  a\tb\n" + `SET "a b\x41\n\"" 'it\'s\n' "" x"y z"` + "\r\n"

func TestCommandsAreFoundHoweverTheyAreCutUp(t *testing.T) {
	want := []string{`["GET" "\r\n\x00\xff"]`, `["set" "a" "b"]`, `["SET" "a bA\n\"" "it's\\n" "" "xy z"]`}
	for piece := 1; piece <= len(someCommands); piece++ {
		if got, err := parse(someCommands, piece); !slices.Equal(got, want) || err != nil {
			t.Errorf("in pieces of %d: %s (%v)", piece, got, err)
		}
	}
}

func TestBadCommandsAreRefused(t *testing.T) {
	for _, input := range []string{
		"*1\r\n:1\r\n", "*-2\r\n", "*1\r\n$-1\r\n", "*01\r\n", "*1\n$1\r\na\r\n", "*1\r\n$1\r\nab\r\n", "*9999999\r\n",
		"*1\r\n$9999999999\r\n", "*1\r\n$1048576\r\n", "*11111111111", "SET a \"b\r\n", "SET 'a'b\n", strings.Repeat("a", MaxInline),
	} {
		if _, err := parse(input, 1000); !errors.As(err, new(ProtocolError)) {
			t.Errorf("%.30q: %v", input, err)
		}
	}
}

func TestADeclaredLengthTakesNoMemory(t *testing.T) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	p := Parser{MaxBytes: 512 << 20}
	p.Feed([]byte("*1000000\r\n$500000000\r\nshort"))
	c, err := p.Next()
	p.Keep()
	_, replyErr := NewReader(strings.NewReader("$500000000\r\nshort")).Reply()
	runtime.ReadMemStats(&after)
	if taken := after.TotalAlloc - before.TotalAlloc; c.Args != nil || err != nil || !errors.Is(replyErr, io.EOF) || taken > 1<<20 {
		t.Errorf("%d bytes allocated (%v, %v)", taken, err, replyErr)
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
	long := AppendError(nil, strings.Repeat("e", 3*maxKeptBuffer))
	if reply, err := NewReader(bytes.NewReader(long)).Reply(); !bytes.Equal(reply, long) || err != nil {
		t.Errorf("got %d bytes (%v)", len(reply), err)
	}
}

func TestAnErrorStaysOneLine(t *testing.T) {
	if got := string(AppendError(nil, "ERR a\r\n+OK")); got != "-ERR a  +OK\r\n" {
		t.Errorf("got %q", got)
	}
}

func FuzzParser(f *testing.F) {
	f.Add(someCommands, uint8(3))
	f.Fuzz(func(t *testing.T, input string, piece uint8) {
		whole, wholeErr := parse(input, len(input)+1)
		cut, cutErr := parse(input, int(piece)+1)
		if !slices.Equal(whole, cut) || !errors.Is(cutErr, wholeErr) || wholeErr != nil && !errors.As(wholeErr, new(ProtocolError)) {
			t.Errorf("at once: %s (%v); in pieces: %s (%v)", whole, wholeErr, cut, cutErr)
		}
	})
}

func FuzzReader(f *testing.F) {
	f.Add([]byte(everyType + "|1\r\n+a\r\n+b\r\n:1\r\n"))
	f.Fuzz(func(t *testing.T, input []byte) {
		in := NewReader(iotest.OneByteReader(bytes.NewReader(input)))
		for rest := input; ; {
			reply, err := in.Reply()
			if err != nil {
				return
			}
			if size := Value(reply).size(); size != len(reply) || !bytes.HasPrefix(rest, reply) {
				t.Fatalf("the reply %q has size %d", reply, size)
			}
			for _, element := range Value(reply).Elements() {
				element.Bytes()
			}
			rest = rest[len(reply):]
		}
	})
}
