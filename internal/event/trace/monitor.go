package trace

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"

	"github.com/foreshard/foreshard/internal/redis/monitor"
	"github.com/foreshard/foreshard/pkg/events"
)

// monitorSource reads what Redis's MONITOR printed. Each key of a command is an event, and together they are a request.
type monitorSource struct {
	pass    *readPass
	lines   *monitor.Reader
	line    *monitor.Line
	keys    []monitor.Key // of line, still to be read
	unknown int
}

var monitorLine = regexp.MustCompile(`(?m)^\s*\+?\d+\.\d{6} \[\d+ `)

func isMonitor(head []byte) bool {
	return monitorLine.Match(head[:min(len(head), 4096)]) || string(bytes.TrimSpace(head)) == "OK"
}

func (r *readPass) openMonitor() (eventSource, error) {
	if head := bytes.TrimSpace(r.head); bytes.ContainsRune(head, '\r') && !bytes.ContainsRune(head, '\n') {
		return nil, errors.New(`its lines end in carriage returns alone: pipe it through tr '\r' '\n'`)
	}
	return &monitorSource{pass: r, lines: monitor.NewReader(r.text)}, nil
}

func (c *monitorSource) position() string { return fmt.Sprint("line ", c.lines.Lines) }

func (c *monitorSource) next(e *events.Event) error {
	for len(c.keys) == 0 {
		if err := c.readCommand(); err != nil {
			return err
		}
	}
	*e = events.Event{Time: c.line.Time, Key: c.keys[0].Name, Op: c.keys[0].Op.Event(), Client: parseID(c.line.Client)}
	if len(c.line.Keys) > 1 {
		e.Request = uint64(e.Time.UnixMicro())<<12 | uint64(c.lines.Lines)&(1<<12-1) | 1<<63
	}
	if e.Op == events.Write {
		e.Size = uint32(c.line.Size / len(c.line.Keys))
	}
	c.keys = c.keys[1:]
	return asBadRow(e.Validate())
}

func (c *monitorSource) readCommand() error {
	line, err := c.lines.Next()
	reply, replied := errors.AsType[monitor.Reply](err)
	_, malformed := errors.AsType[monitor.Malformed](err)
	switch {
	case replied && reply[0] != '-':
	case replied:
		return badRowError{fmt.Errorf("the server said %.100q", string(reply))}
	case malformed:
		return badRowError{err}
	case errors.Is(err, io.EOF) && c.unknown > 0:
		c.pass.note("left out %d commands whose keys are not known, such as those of modules", c.unknown)
		return err
	case err != nil:
		return err
	case line.Scripted(): // the script's own line names its keys
	case line.Spec == nil:
		c.unknown++
	case line.Unread > 0:
		return badRowError{fmt.Errorf("the command has a key of over %d bytes, or too many", events.MaxKeyBytes)}
	default:
		c.line, c.keys = line, line.Keys
	}
	return nil
}
