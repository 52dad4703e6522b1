package trace

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"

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

	labels    labels
	databases databases
}

var monitorLine = regexp.MustCompile(`(?m)^\s*\+?\d+\.\d{6} \[\d+ `)

func isMonitor(head []byte) bool {
	return monitorLine.Match(head[:min(len(head), 4096)]) || string(bytes.TrimSpace(head)) == "OK"
}

func (r *readPass) openMonitor() (eventSource, error) {
	if head := bytes.TrimSpace(r.head); bytes.ContainsRune(head, '\r') && !bytes.ContainsRune(head, '\n') {
		return nil, errors.New(`its lines end in carriage returns alone: pipe it through tr '\r' '\n'`)
	}
	c := &monitorSource{pass: r, lines: monitor.NewReader(r.text), labels: labels{}, databases: databases{notes: r.notes}}
	// Only commands with keys count: a client that has not yet selected its database is in database 0.
	for head := monitor.NewReader(bytes.NewReader(r.head)); ; {
		line, err := head.Next()
		if errors.Is(err, io.EOF) {
			return c, nil
		} else if err == nil && len(line.Keys) > 0 {
			c.databases.learn(strconv.AppendInt(nil, int64(line.Database), 10))
		}
	}
}

func (c *monitorSource) position() string { return fmt.Sprint("line ", c.lines.Lines) }

func (c *monitorSource) next(e *events.Event) error {
	for len(c.keys) == 0 {
		if err := c.readCommand(); err != nil {
			return err
		}
	}
	*e = events.Event{Time: c.line.Time, Key: c.keys[0].Name, Op: c.keys[0].Op.Event(), Client: parseID(c.line.Client)}
	e.Command, e.ClientAddress = c.line.Spec.Name, c.labels.of(hostOf(c.line.Client))
	var number [10]byte
	c.databases.qualify(e, strconv.AppendInt(number[:0], int64(c.line.Database), 10))
	if len(c.line.Keys) > 1 {
		e.Request = uint64(e.Time.UnixMicro())<<12 | uint64(c.lines.Lines)&(1<<12-1) | 1<<63
	}
	if e.Op == events.Write {
		e.Size = uint32(c.line.Size / len(c.line.Keys))
	}
	c.keys = c.keys[1:]
	return asBadRow(e.Validate())
}

// hostOf takes the port and any brackets off a client's address.
func hostOf(client []byte) []byte {
	if colon := bytes.LastIndexByte(client, ':'); colon >= 0 && !bytes.HasPrefix(client, []byte("unix:")) {
		return bytes.Trim(client[:colon], "[]")
	}
	return client[:min(len(client), events.MaxLabelBytes)]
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
