package trace

import (
	"fmt"
	"io"
	"time"
)

const progressEvery = 3 * time.Second

// notes tells the user about one trace, however many times it is read.
type notes struct {
	name         string
	out          io.Writer
	said         map[string]bool
	lastProgress time.Time
}

func newNotes(name string, out io.Writer) *notes {
	if out == nil {
		out = io.Discard
	}
	return &notes{name: name, out: out, said: map[string]bool{}, lastProgress: time.Now()}
}

func (n *notes) say(format string, args ...any) {
	fmt.Fprintf(n.out, "%s: %s\n", n.name, fmt.Sprintf(format, args...))
}

// note prints a message, unless the same one has been printed before.
func (n *notes) note(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !n.said[text] {
		n.said[text] = true
		n.say("%s", text)
	}
}

func (n *notes) progressDue() bool {
	if time.Since(n.lastProgress) < progressEvery {
		return false
	}
	n.lastProgress = time.Now()
	return true
}

func nameOf(path string) string {
	if path == "-" {
		return "standard input"
	}
	return path
}
