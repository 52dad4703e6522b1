package redishook

import (
	"encoding"
	"net"
	"reflect"
	"strconv"
	"time"
	"unsafe"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/pkg/events"
)

// maxPooledElements is the longest slice that a request keeps for its next use.
const maxPooledElements = 4096

// A request gathers the events of one command or pipeline.
type request struct {
	template events.Event
	events   []events.Event

	args    [][]byte
	keys    []command.Key
	numbers []byte
}

func (r *request) add(cmd redis.Cmder) {
	clear(r.args)
	r.args = r.args[:0]
	written, sent := 0, headerBytes(len(cmd.Args()))
	for _, arg := range cmd.Args() {
		r.args = append(r.args, r.bytesOf(arg))
		length := len(r.args[len(r.args)-1])
		written, sent = written+length, sent+headerBytes(length)+length+len("\r\n")
	}
	spec := command.Lookup(r.args)
	if spec == nil {
		return
	}
	r.keys = spec.AppendKeys(r.keys[:0], r.args)
	if spec.Name == "spublish" && len(r.args) > 1 { // a shard channel is in a slot, as a key is
		r.keys = append(r.keys, command.Key{At: 1, Op: command.Read})
	}
	if len(r.keys) == 0 {
		return
	}
	reply := sizeOfReply(cmd)
	written -= len(r.args[0])
	for _, key := range r.keys {
		written -= len(r.args[key.At])
	}
	for i, key := range r.keys {
		e, part := r.template, partOfReply(cmd, reply, i, len(r.keys))
		e.Command, e.BytesIn, e.BytesOut = spec.Name, sizeOf(sent/len(r.keys)), sizeOf(part.whole)
		e.Key, e.Op = r.args[key.At], key.Op.Event()
		switch e.Op {
		case events.Read:
			e.Size = sizeOf(part.values)
		case events.Write:
			e.Size = sizeOf(written / len(r.keys))
		}
		r.events = append(r.events, e)
	}
}

// bytesOf returns an argument as go-redis sends it. The result must not be changed.
func (r *request) bytesOf(arg any) []byte {
	start := len(r.numbers)
	switch v := arg.(type) {
	case nil:
		return nil
	case string:
		return unsafe.Slice(unsafe.StringData(v), len(v)) // a value may be too large to copy
	case []byte:
		return v
	case net.IP:
		return v
	case time.Time:
		r.numbers = v.AppendFormat(r.numbers, time.RFC3339Nano)
	case *time.Time:
		return r.plainBytesOf(reflect.ValueOf(arg))
	case encoding.BinaryMarshaler:
		data, _ := v.MarshalBinary() // the command has been sent, so it has worked once
		return data
	default:
		return r.plainBytesOf(reflect.ValueOf(arg))
	}
	return r.numbers[start:]
}

func (r *request) plainBytesOf(v reflect.Value) []byte {
	start := len(r.numbers)
	switch {
	case v.Kind() == reflect.Pointer && v.IsNil():
		return r.bytesOf(reflect.Zero(v.Type().Elem()).Interface())
	case v.Kind() == reflect.Pointer:
		return r.bytesOf(v.Elem().Interface())
	case v.CanInt():
		r.numbers = strconv.AppendInt(r.numbers, v.Int(), 10)
	case v.CanUint():
		r.numbers = strconv.AppendUint(r.numbers, v.Uint(), 10)
	case v.CanFloat():
		r.numbers = strconv.AppendFloat(r.numbers, v.Float(), 'f', -1, 64)
	case v.Kind() == reflect.Bool && v.Bool():
		r.numbers = append(r.numbers, '1')
	case v.Kind() == reflect.Bool:
		r.numbers = append(r.numbers, '0')
	}
	return r.numbers[start:]
}

// reset lets go of the caller's strings, and reports whether the request is worth keeping.
func (r *request) reset() bool {
	clear(r.args)
	clear(r.events)
	r.args, r.events, r.numbers = r.args[:0], r.events[:0], r.numbers[:0]
	return max(cap(r.args), cap(r.events), cap(r.numbers)) <= maxPooledElements
}
