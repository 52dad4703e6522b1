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
	// dateField holds the time if no other column does, or the date that goes with another column's time of day.
	dateField
	base64Field
	cpuField
	bytesInField
	bytesOutField
	memoryField
	commandField
	addressField
	databaseField
	fieldCount
)

// fieldNames has each field's own name first, and then the others that it is known by.
var fieldNames = [fieldCount][]string{
	timeField: {"time", "timestamp", "@timestamp", "ts", "datetime", "date_time", "event_time", "op_time"},
	keyField:  {"key"}, countField: {"count", "op_count"}, valueField: {"value"},
	opField: {"op", "operation"}, sizeField: {"size", "value_size"}, slotField: {"slot"},
	requestField: {"request", "request_id"}, clientField: {"client", "client_id"},
	dateField: {"date"}, base64Field: {"key_base64"},
	cpuField: {"cpu_ns"}, bytesInField: {"bytes_in"}, bytesOutField: {"bytes_out"}, memoryField: {"key_memory"},
	commandField: {"command_name"}, addressField: {"client_address"}, databaseField: {"database", "db"},
}

// untimedNames are columns that are not read, and surely hold no time: pandas' index, and those of cache traces.
var untimedNames = []string{"", "key_size", "ttl", "cache_hits", "usecase", "sub_usecase"}

func (f field) String() string { return fieldNames[f][0] }

// normalName takes case, spaces and marks out of a column's name.
func normalName(name string) string {
	name = strings.Trim(strings.TrimSpace(strings.TrimPrefix(name, byteOrderMark)), `"# `)
	return strings.ToLower(strings.Join(strings.FieldsFunc(name, func(r rune) bool { return strings.ContainsRune(" -\u00a0", r) }), "_"))
}

// A columnMapping has the column names that --column gives to fields. An empty name leaves its field out.
type columnMapping map[field]string

func parseMapping(entries []string) (columnMapping, error) {
	m := columnMapping{}
	for _, entry := range entries {
		own, name, found := strings.Cut(entry, "=")
		f, known := columnMapping{}.fieldOf(normalName(own))
		if _, twice := m[f]; !found || !known || twice {
			return nil, fmt.Errorf("--column %.60q must be FIELD=NAME, once for each of the fields time, key, count, op, size, slot, request, client, "+
				"cpu_ns, bytes_in, bytes_out, key_memory, command_name, client_address, database, date and value", entry)
		}
		m[f] = normalName(name)
	}
	return m, nil
}

// fieldOf returns the field of the column with a normal name.
func (m columnMapping) fieldOf(name string) (field, bool) {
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
func (m columnMapping) positional() (width int, ok bool) {
	for _, name := range m {
		n, err := strconv.ParseUint(name, 10, 10)
		if name != "" && (err != nil || n == 0) {
			return 0, false
		}
		width = max(width, int(n))
	}
	return width, width > 0
}

func (m columnMapping) leavesOut(f field) bool {
	name, mapped := m[f]
	return mapped && name == ""
}

// A layout says where in a row each field is.
type layout struct {
	// columnOf has each field's column index, or -1 if no column holds the field.
	columnOf [fieldCount]int
	// series is set for a trace without keys, whose rows are the values of one measure.
	series bool
	// extraColumns is set if a series has more columns than its time and value.
	extraColumns bool
	// wide is set if every column but the time is a series.
	wide bool
}

func (l *layout) has(f field) bool { return l.columnOf[f] >= 0 }

// notAHeaderError means that a row is not a usable header. It may be a title or a row of data.
type notAHeaderError struct{ error }

var errNoKeys = errors.New("there is no column named key: name it with --column key=NAME, or for series give --column value=NAME, or 'value=*' for every column")

// layout finds the fields among the columns' names.
func (m columnMapping) layout(names []string) (l layout, _ error) {
	for f := range l.columnOf {
		l.columnOf[f] = -1
	}
	var twice error
	named, unknownColumns := 0, 0
	keyed := slices.ContainsFunc(names, func(name string) bool {
		f, known := m.fieldOf(normalName(name))
		return known && (f == keyField || f == slotField || f == base64Field)
	})
	for place, written := range names {
		name := normalName(written)
		if name != "" {
			named++
		}
		f, known := m.fieldOf(name)
		known = known && (keyed || !slices.Contains(detailFields, f))
		switch {
		case known && l.has(f):
			twice = fmt.Errorf("the columns %.40q and %.40q mean the same: choose one with --column %s=NAME, or rename it", names[l.columnOf[f]], written, f)
		case known:
			l.columnOf[f] = place
		case !slices.Contains(untimedNames, name):
			unknownColumns++
		}
	}
	if !l.has(timeField) && !m.leavesOut(timeField) {
		l.columnOf[timeField], l.columnOf[dateField] = l.columnOf[dateField], -1
	}
	l.series = !keyed

	for f := range fieldCount {
		if m[f] != "" && !l.has(f) && f != dateField {
			return l, notAHeaderError{fmt.Errorf("--column %s=%s: there is no such column among %.200q", f, m[f], strings.Join(names, ", "))}
		}
	}
	switch keyless, untimed := l.series && !l.has(valueField) && !l.has(countField), !l.has(timeField) && unknownColumns > 0 && !m.leavesOut(timeField); {
	case keyless && !l.has(timeField), l.series && untimed:
		return l, notAHeaderError{fmt.Errorf("no columns are named time and key (or timestamp and value) among %.200q: name them with --column time=NAME,key=NAME, "+
			"by number if there is no header, or give --format keys for one key to a line", strings.Join(names, ", "))}
	case keyless:
		return l, notAHeaderError{errNoKeys}
	case untimed:
		return l, notAHeaderError{errors.New("there is no column named time: name it with --column time=NAME, or give --column time= if the trace has no times")}
	case twice != nil:
		return l, twice
	case l.series && !l.has(valueField) && named > 2 && !m.leavesOut(keyField):
		return l, errNoKeys
	case l.series && l.has(valueField):
		l.columnOf[countField], l.extraColumns = l.columnOf[valueField], named > 2 && !m.leavesOut(keyField)
	case l.has(valueField) && !l.has(countField):
		return l, errors.New(`the column "value" is unclear beside keys: give --column count=value if it counts accesses, and --column value= if not`)
	}
	return l, nil
}
