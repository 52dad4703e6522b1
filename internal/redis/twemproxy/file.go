// Package twemproxy reads a pool from twemproxy's configuration file, nutcracker.yml.
package twemproxy

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
)

const maxFileBytes = 4 << 20

// ReadFile returns the named pool. The name may be empty if the file has one pool.
func ReadFile(path, name string) (*Pool, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxFileBytes+1))
	if err != nil {
		return nil, err
	}
	pool, err := Parse(text, name)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return pool, nil
}

// Parse is [ReadFile] for a file's text. It looks at the settings of the named pool only.
func Parse(text []byte, name string) (*Pool, error) {
	top, err := decode(text)
	if err != nil {
		return nil, err
	}
	pools, err := entriesOf(top)
	if err != nil {
		return nil, err
	}
	var names []string
	for _, pool := range pools {
		if pool.value.Kind != yaml.MappingNode {
			return nil, fmt.Errorf("line %d: expected a pool's name, with its settings indented below it", pool.line)
		}
		names = append(names, pool.name)
	}
	at := slices.Index(names, name)
	switch {
	case name == "" && len(pools) == 1:
		at = 0
	case name == "":
		return nil, fmt.Errorf("it has the pools %q: choose one with --pool", names)
	case at < 0:
		return nil, fmt.Errorf("it has no pool named %q, only %q", name, names)
	}
	pool, err := readPool(pools[at])
	if err != nil {
		return nil, fmt.Errorf("pool %q: %w", names[at], err)
	}
	return pool, nil
}

func decode(text []byte) (*yaml.Node, error) {
	if len(text) > maxFileBytes {
		return nil, fmt.Errorf("it is larger than %d MiB, and so is not twemproxy's configuration", maxFileBytes>>20)
	}
	var document, second yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	switch err := decoder.Decode(&document); {
	case errors.Is(err, io.EOF):
		return nil, errNoPool
	case err != nil && strings.Contains(err.Error(), "unknown anchor"): // it would quote what may be a password
		return nil, errors.New("a value begins with *: put it in quotes")
	case err != nil:
		return nil, explain(err, text)
	}
	if err := decoder.Decode(&second); !errors.Is(err, io.EOF) && (err != nil || second.Content[0].Tag != "!!null") {
		return nil, errors.New("there is more than one YAML document: remove the --- between them")
	}
	if top := document.Content[0]; top.Kind == yaml.MappingNode && len(top.Content) > 0 {
		return top, nil
	}
	return nil, errNoPool
}

// explain names the two usual causes for which the parser gives no line, or no reason.
func explain(err error, text []byte) error {
	for i, line := range bytes.Split(text, []byte("\n")) {
		switch {
		case !utf8.Valid(line):
			return fmt.Errorf("line %d is not UTF-8: save the file in that encoding", i+1)
		case bytes.HasPrefix(bytes.TrimLeft(line, " "), []byte("\t")):
			return fmt.Errorf("line %d is indented with a tab: use spaces", i+1)
		}
	}
	return err
}

var errNoPool = errors.New("it has no pool: expected a pool's name, with its settings indented below it")

// An entry is a pool, or one of its settings.
type entry struct {
	name  string
	line  int
	value *yaml.Node
}

func entriesOf(mapping *yaml.Node) (entries []entry, _ error) {
	lines := map[string]int{}
	for pair := range slices.Chunk(mapping.Content, 2) {
		e := entry{pair[0].Value, pair[0].Line, cmp.Or(pair[1].Alias, pair[1])}
		if lines[e.name] != 0 {
			return nil, fmt.Errorf("line %d: %.40q is on line %d already", e.line, e.name, lines[e.name])
		}
		lines[e.name], entries = e.line, append(entries, e)
	}
	return entries, nil
}
