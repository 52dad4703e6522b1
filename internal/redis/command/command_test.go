package command

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
)

func split(command string) [][]byte { return bytes.Fields([]byte(command)) }

func TestKeysAndTheirOps(t *testing.T) {
	for command, want := range map[string]string{
		"gEt k":                           "read k",
		"MSET a 1 b 2":                    "write a write b",
		"DEL a b":                         "delete a delete b",
		"GETDEL a":                        "delete a",
		"PFCOUNT a":                       "read a",
		"ZUNIONSTORE d 2 a b WEIGHTS 1 2": "write d read a read b",
		"OBJECT encoding k":               "read k",
		"EVAL s 1 k arg":                  "write k",
		"XREADGROUP NOACK GROUP g streams STREAMS k >": "write k",
		"GEORADIUS k 0 0 1 km STORE a STORE b":         "read k write b",
		"SORT k STORE\x00x d":                          "read k write d",
		"MIGRATE h 1 x 0 1 COPY KEYS a b":              "write a write b",

		"EVAL s 0": "", "EVAL s 2 k": "", "EVAL s 01 k": "", "ZUNIONSTORE d x a": "", "GET": "", "GET a b": "",
		"XREAD STREAMS a b 0": "", "OBJECT nonsense k": "", "SPUBLISH channel text": "",
	} {
		var got []string
		args := split(command)
		for _, key := range Lookup(args).AppendKeys(nil, args) {
			got = append(got, fmt.Sprintf("%s %s", []string{"read", "write", "delete"}[key.Op], args[key.At]))
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%q: got %q, want %q", command, got, want)
		}
	}
}

func TestUnknownCommandsHaveNoSpec(t *testing.T) {
	for _, command := range []string{"", "NONSENSE", "object|encoding k", strings.Repeat("x", 100), "\u212aEYS *"} {
		if spec := Lookup(split(command)); spec != nil {
			t.Errorf("%q is taken for %s", command, spec.Name)
		}
	}
}

func TestEveryKeyCanBeFound(t *testing.T) {
	for spec := range All() {
		if spec.Flags&Incomplete != 0 {
			t.Errorf("%s needs a finder", spec.Name)
		}
	}
}

func TestFindingKeysAllocatesNothing(t *testing.T) {
	keys := make([]Key, 0, 8)
	for _, command := range []string{"MGET a b c", "XINFO STREAM k", "XREAD STREAMS k 0", "SORT k STORE d"} {
		args := split(command)
		if allocations := testing.AllocsPerRun(10, func() { Lookup(args).AppendKeys(keys, args) }); allocations > 0 {
			t.Errorf("%s: %v allocations", command, allocations)
		}
	}
}

func FuzzKeys(f *testing.F) {
	for spec := range All() {
		if spec.Keyed() && spec.Arity < 0 {
			f.Add(strings.ReplaceAll(spec.Name, "|", " ") + " 2 1 STREAMS STORE 9 KEYS")
		}
	}
	f.Fuzz(func(t *testing.T, command string) {
		args := split(command)
		if spec := Lookup(args); spec != nil {
			for _, key := range spec.AppendKeys(nil, args) {
				if key.At < 1 || key.At >= len(args) {
					t.Errorf("a key at %d of %q", key.At, args)
				}
			}
		}
	})
}
