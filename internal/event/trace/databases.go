package trace

import (
	"bytes"

	"github.com/foreshard/foreshard/pkg/events"
)

// databases keeps apart the keys of a server's databases, which may have the same names.
type databases struct {
	notes *notes
	// plain is the database whose keys keep their names: 0 if the trace's head has it, and else the first.
	plain   []byte
	several bool
	key     []byte
}

func (d *databases) learn(name []byte) {
	if len(name) > 0 && (d.plain == nil || string(name) == "0") {
		d.plain = bytes.Clone(name)
	}
}

// qualify puts the database's name before the key, unless it is the plain one. That leaves a hash tag as it is.
func (d *databases) qualify(e *events.Event, name []byte) {
	if d.plain == nil {
		d.learn(name)
	}
	if len(name) == 0 || len(e.Key) == 0 || bytes.Equal(name, d.plain) {
		return
	}
	if !d.several {
		d.several = true
		d.notes.note(`it has several databases, so keys outside database %.40q are named like "[%.40s] KEY"`, d.plain, name)
	}
	d.key = append(append(append(append(d.key[:0], '['), name...), "] "...), e.Key...)
	e.Key = d.key
}
