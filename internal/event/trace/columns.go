package trace

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// SeriesKey is the key of the events of a timestamp,value series.
const SeriesKey = "value"

// A field is what a column can hold.
type field int

const (
	timeField field = iota
	keyField
	countField
	valueField
	opField
	sizeField
	slotField
	requestField
	clientField
	// dateField holds the time if no other column does, or the day to another's time of day.
	dateField
	base64Field
	fieldCount
)

// fieldNames has each field's own name first, and then the others that it is known by.
var fieldNames = [fieldCount][]string{
	timeField: {"time", "timestamp", "@timestamp", "ts", "datetime", "date_time", "event_time", "op_time"},
	keyField:  {"key"}, countField: {"count", "op_count"}, valueField: {"value"},
	opField: {"op", "operation"}, sizeField: {"size", "value_size"}, slotField: {"slot"},
	requestField: {"request", "request_id"}, clientField: {"client", "client_id"},
	dateField: {"date"}, base64Field: {"key_base64"},
}

// untimedNames are columns that are not read, and surely hold no time: pandas' index, and those of cache traces.
var untimedNames = []string{"", "key_size", "ttl", "cache_hits", "usecase", "sub_usecase"}

func (f field) String() string { return fieldNames[f][0] }

// normalName takes case, spaces and marks out of a column's name.
func normalName(name string) string {
	name = strings.Trim(strings.TrimSpace(strings.TrimPrefix(name, byteOrderMark)), `"# `)
	return strings.ToLower(strings.Join(strings.FieldsFunc(name, func(r rune) bool { return strings.ContainsRune(" -\u00a0", r) }), "_"))
}

// A mapping has the names that the user has given fields. An empty name leaves its field out.
type mapping map[field]string

func parseMapping(entries []string) (mapping, error) {
	m := mapping{}
	for _, entry := range entries {
		own, name, found := strings.Cut(entry, "=")
		f, known := mapping{}.fieldOf(normalName(own))
		if _, twice := m[f]; !found || !known || twice {
			return nil, fmt.Errorf("--column %.60q must be FIELD=NAME, once for each of the fields time, key, count, op, size, slot, request, client, date and value", entry)
		}
		m[f] = normalName(name)
	}
	return m, nil
}

// fieldOf returns the field of the column with a normal name.
func (m mapping) fieldOf(name string) (field, bool) {
	for f := range fieldCount {
		if name != "" && m[f] == name {
			return f, true
		}
	}
	for f := range fieldCount {
		if _, mapped := m[f]; !mapped && slices.Contains(fieldNames[f], name) {
			return f, true
		}
	}
	return 0, false
}

// positional reports whether the columns are given by their numbers, and returns the highest.
func (m mapping) positional() (width int, ok bool) {
	for _, name := range m {
		n, err := strconv.ParseUint(name, 10, 10)
		if name != "" && (err != nil || n == 0) {
			return 0, false
		}
		width = max(width, int(n))
	}
	return width, width > 0
}

func (m mapping) leavesOut(f field) bool {
	name, mapped := m[f]
	return mapped && name == ""
}

// A layout says where in a row each field is.
type layout struct {
	// places has -1 for a field that no column holds.
	places [fieldCount]int
	// series has no keys: its rows are the values of one measure.
	series bool
	// unread says that a series has more columns than its two.
	unread bool
}

func (l *layout) has(f field) bool { return l.places[f] >= 0 }

// notAHeader is the error for names that may as well be a title or a row of data.
type notAHeader struct{ error }

var errNoKeys = errors.New("there is no column named key: name it with --column key=NAME, or for a single series keep only timestamp and value")

// layout finds the fields among the columns' names.
func (m mapping) layout(names []string) (l layout, _ error) {
	for f := range l.places {
		l.places[f] = -1
	}
	var twice error
	named, strangers := 0, 0
	for place, written := range names {
		name := normalName(written)
		if name != "" {
			named++
		}
		f, known := m.fieldOf(name)
		switch {
		case known && l.has(f):
			twice = fmt.Errorf("the columns %.40q and %.40q mean the same: choose one with --column %s=NAME, or rename it", names[l.places[f]], written, f)
		case known:
			l.places[f] = place
		case !slices.Contains(untimedNames, name):
			strangers++
		}
	}
	if !l.has(timeField) && !m.leavesOut(timeField) {
		l.places[timeField], l.places[dateField] = l.places[dateField], -1
	}
	l.series = !l.has(keyField) && !l.has(slotField) && !l.has(base64Field)

	for f := range fieldCount {
		if m[f] != "" && !l.has(f) && f != dateField {
			return l, notAHeader{fmt.Errorf("--column %s=%s: there is no such column among %.200q", f, m[f], strings.Join(names, ", "))}
		}
	}
	switch keyless, untimed := l.series && !l.has(valueField) && !l.has(countField), !l.has(timeField) && strangers > 0 && !m.leavesOut(timeField); {
	case keyless && !l.has(timeField), l.series && untimed:
		return l, notAHeader{fmt.Errorf("no columns are named time and key (or timestamp and value) among %.200q: name them with --column time=NAME,key=NAME, "+
			"by number if there is no header, or give --format keys for one key to a line", strings.Join(names, ", "))}
	case keyless:
		return l, notAHeader{errNoKeys}
	case untimed:
		return l, notAHeader{errors.New("there is no column named time: name it with --column time=NAME, or give --column time= if the trace has no times")}
	case twice != nil:
		return l, twice
	case l.series && !l.has(valueField) && named > 2 && !m.leavesOut(keyField):
		return l, errNoKeys
	case l.series && l.has(valueField):
		l.places[countField], l.unread = l.places[valueField], named > 2 && !m.leavesOut(keyField)
	case l.has(valueField) && !l.has(countField):
		return l, errors.New(`the column "value" is unclear beside keys: give --column count=value if it counts accesses, and --column value= if not`)
	}
	return l, nil
}
