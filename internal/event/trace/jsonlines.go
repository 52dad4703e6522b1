package trace

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"regexp"
	"slices"

	"github.com/foreshard/foreshard/pkg/events"
)

// jsonLinesSource reads an object from each line. Its members are the columns, and may differ from line to line.
type jsonLinesSource struct {
	lines
	mapping columnMapping
	cells   *cells
	// fields remembers the field of each name, or -1.
	fields map[string]field
	row    [fieldCount][]byte
}

// jsonLine matches an object in the first few lines, and no key with a {hash tag}.
var jsonLine = regexp.MustCompile(`^\s*([^"\n]*\n){0,3}\s*\{ *"`)

func (r *readPass) openJSONLines() (eventSource, error) {
	var names []string
	var objects [][]byte
	for line := range bytes.FieldsFuncSeq(r.head, func(r rune) bool { return r == '\r' || r == '\n' }) {
		line = bytes.TrimSpace(line)
		if checkObject(line) == nil {
			objects = append(objects, line)
			for name := range members(line) {
				if len(names) < maxColumns && !slices.Contains(names, string(name)) {
					names = append(names, string(name))
				}
			}
		}
	}
	l, err := r.mapping.layout(names)
	if err != nil && len(objects) > 0 {
		return nil, err
	}
	// Any line may have any field, so each field gets a column of its own.
	found, series := l, err == nil && l.series
	for f := range fieldCount {
		l.columnOf[f] = int(f)
	}
	l.series = series
	if series && found.has(valueField) {
		l.columnOf[countField] = int(valueField)
	}
	if r.mapping.leavesOut(timeField) {
		l.columnOf[timeField] = -1
	} else if found.has(timeField) {
		named, _ := r.mapping.fieldOf(normalName(names[found.columnOf[timeField]]))
		l.columnOf[timeField] = int(named) // the date, if there is no other
	}

	j := &jsonLinesSource{lines: newLines(r.head, r.text), mapping: r.mapping, cells: r.newCells(l, nil), fields: map[string]field{}}
	j.cells.emptyKeys = true
	for _, object := range objects {
		if j.split(object) == nil {
			j.cells.learn(j.row[:])
		}
	}
	return j, nil
}

func (j *jsonLinesSource) next(e *events.Event) error {
	line, err := j.readNonBlank()
	if err != nil {
		return err
	}
	line = bytes.TrimSpace(line)
	if err = checkObject(line); err == nil {
		err = j.split(line)
	}
	if err != nil {
		return badRowError{err}
	}
	return j.cells.fill(e, j.row[:])
}

func checkObject(line []byte) error {
	if !json.Valid(line) {
		return fmt.Errorf("bad JSON: %w", json.Unmarshal(line, new(any)))
	}
	if line[0] != '{' {
		return errors.New("an event is a JSON object")
	}
	return nil
}

// split puts the members of a valid object in their places.
func (j *jsonLinesSource) split(object []byte) (err error) {
	clear(j.row[:])
	for name, value := range members(object) {
		f := j.fieldOf(name)
		switch {
		case string(name) == "version" && !slices.Contains([]string{"1", "1.0", `"1"`, "null"}, string(value)):
			return fmt.Errorf("event version %.20s is unknown: this release reads version 1", value)
		case f < 0 || value[0] == 'n' || f == valueField && !j.cells.series || f >= cpuField && j.cells.series:
		case j.row[f] != nil:
			return fmt.Errorf("the object gives its %s twice", f)
		case value[0] == '"':
			j.row[f], err = unquote(value)
			if err != nil {
				return fmt.Errorf("%q is not valid Unicode: give such a key as key_base64", name)
			}
		case value[0] == '-' || value[0]-'0' <= 9:
			j.row[f] = value
		case f == databaseField: // logs often have an object of this name
		default:
			return fmt.Errorf("%q must be a string or a number", name)
		}
	}
	return nil
}

func (j *jsonLinesSource) fieldOf(name []byte) field {
	f, seen := j.fields[string(name)]
	if !seen {
		var known bool
		f, known = j.mapping.fieldOf(normalName(string(name)))
		if !known {
			f = -1
		}
		if len(j.fields) < maxColumns && len(name) < 100 {
			j.fields[string(name)] = f
		}
	}
	return f
}

func unquote(text []byte) ([]byte, error) {
	if bytes.IndexByte(text, '\\') < 0 {
		return text[1 : len(text)-1], nil
	}
	// Unlike encoding/json, an event refuses a string that decoding would alter.
	var e events.Event
	err := e.UnmarshalJSON(slices.Concat([]byte(`{"time":1,"key":`), text, []byte("}")))
	return e.Key, err
}

// members yields the names, without their quotes, and the values of a valid object.
func members(object []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(name, value []byte) bool) {
		var name []byte
		depth, start, quoted := 0, 1, false
		for i := 1; i < len(object); i++ {
			switch c := object[i]; {
			case c == '\\':
				i++
			case c == '"':
				quoted = !quoted
			case quoted:
			case c == '{' || c == '[':
				depth++
			case depth > 0 && (c == '}' || c == ']'):
				depth--
			case depth == 0 && c == ':':
				name, start = trim(object[start:i]), i+1
			case depth == 0 && name != nil && (c == ',' || c == '}'):
				if !yield(name[1:len(name)-1], trim(object[start:i])) {
					return
				}
				start = i + 1
			}
		}
	}
}
