package settings

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"iter"
	"maps"
	"os"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"
)

// fileEntry is one key of the file, with its value or the items of its list.
type fileEntry struct {
	name   string
	line   int
	values []string
	isList bool
}

// applyFile sets the running command's flags. A key at the top of the file serves every command that has
// the flag; one under a command's name serves only that command, and wins.
func applyFile(path string, running, all *cobra.Command) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return fmt.Errorf("--config: %w", err)
	}
	sections, err := parseFile(text, all)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	for _, e := range slices.Concat(sections[sectionOf(running, all)], sections[""]) {
		flag := running.Flags().Lookup(e.name)
		if flag == nil || flag.Changed {
			continue
		}
		if e.isList && !isList(flag) {
			return fmt.Errorf("%s: line %d: %s takes one value, not a list", path, e.line, e.name)
		}
		if err := set(running.Flags(), flag, e.values); err != nil {
			return fmt.Errorf("%s: line %d: %w", path, e.line, err)
		}
	}
	return nil
}

// sectionOf returns "node" for `foreshard node add`, and "ingest" for the binary of that name.
func sectionOf(cmd, all *cobra.Command) string {
	for cmd.HasParent() && cmd.Parent() != all {
		cmd = cmd.Parent()
	}
	return cmd.Name()
}

// parseFile returns the entries by section. Those at the top of the file are under "".
func parseFile(text []byte, all *cobra.Command) (map[string][]fileEntry, error) {
	var document, second yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	if err := decoder.Decode(&second); !errors.Is(err, io.EOF) {
		return nil, errors.New("there is more than one YAML document: remove the --- between them")
	}
	top := document.Content[0]
	if isNull(top) {
		return nil, nil
	}
	if top.Kind != yaml.MappingNode {
		return nil, fmt.Errorf("line %d: expected settings, one \"name: value\" to a line", top.Line)
	}

	commands := map[string]*cobra.Command{}
	for _, cmd := range all.Commands() {
		commands[cmd.Name()] = cmd
	}
	sections := map[string][]fileEntry{}
	everywhere := flagNames(all)
	for key, value := range pairs(top) {
		var err error
		switch cmd := commands[key.Value]; {
		case cmd != nil && (value.Kind == yaml.MappingNode || isNull(value)):
			sections[key.Value], err = addSection(sections[key.Value], value, flagNames(cmd))
		case value.Kind == yaml.MappingNode && !everywhere[key.Value]:
			err = unknownKeyError(key, "command", slices.Sorted(maps.Keys(commands)))
		default:
			sections[""], err = addEntry(sections[""], key, value, everywhere)
		}
		if err != nil {
			return nil, err
		}
	}
	return sections, nil
}

func addSection(entries []fileEntry, section *yaml.Node, known map[string]bool) (_ []fileEntry, err error) {
	for key, value := range pairs(section) {
		entries, err = addEntry(entries, key, value, known)
		if err != nil {
			return nil, err
		}
	}
	return entries, nil
}

func addEntry(entries []fileEntry, key, value *yaml.Node, known map[string]bool) ([]fileEntry, error) {
	e := fileEntry{name: key.Value, line: key.Line, isList: value.Kind == yaml.SequenceNode}
	if !known[e.name] {
		return nil, unknownKeyError(key, "setting", slices.Sorted(maps.Keys(known)))
	}
	if i := slices.IndexFunc(entries, func(other fileEntry) bool { return other.name == e.name }); i >= 0 {
		return nil, fmt.Errorf("line %d: %s is already set on line %d", e.line, e.name, entries[i].line)
	}
	items := []*yaml.Node{value}
	if e.isList {
		items = value.Content
	}
	for _, item := range items {
		item = resolve(item)
		if item.Kind != yaml.ScalarNode || isNull(item) {
			return nil, fmt.Errorf("line %d: %s needs a value as its flag takes it, or a list of them", e.line, e.name)
		}
		e.values = append(e.values, item.Value)
	}
	return append(entries, e), nil
}

func pairs(mapping *yaml.Node) iter.Seq2[*yaml.Node, *yaml.Node] {
	return func(yield func(key, value *yaml.Node) bool) {
		for pair := range slices.Chunk(mapping.Content, 2) {
			if !yield(pair[0], resolve(pair[1])) {
				return
			}
		}
	}
}

func resolve(node *yaml.Node) *yaml.Node { return cmp.Or(node.Alias, node) }

func isNull(node *yaml.Node) bool { return node.Tag == "!!null" }

// flagNames returns the settings of a command and its subcommands.
func flagNames(cmd *cobra.Command) map[string]bool {
	names := map[string]bool{}
	add := func(flag *pflag.Flag) {
		if settable(flag) && flag.Name != configFlag {
			names[flag.Name] = true
		}
	}
	cmd.LocalFlags().VisitAll(add)
	cmd.InheritedFlags().VisitAll(add)
	for _, sub := range cmd.Commands() {
		maps.Copy(names, flagNames(sub))
	}
	return names
}
