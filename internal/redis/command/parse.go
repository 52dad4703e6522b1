package command

import (
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/resp"
)

// Parse reads one element of a node's reply to COMMAND INFO, so that commands of modules and of
// newer releases can be learned. It returns nil if the node does not know the command.
func Parse(info resp.Value) *Spec {
	const name, arity, flags, tips, keySpecs, subcommands = 0, 1, 2, 7, 8, 9
	fields := info.Elements()
	if len(fields) <= subcommands {
		return nil
	}
	spec, flagNames := &Spec{Name: strings.ToLower(fields[name].Text()), Arity: int(fields[arity].Int())}, words(fields[flags])
	for word, flag := range map[string]Flags{"write": Writes, "blocking": Blocks, "admin": Admin} {
		if slices.Contains(flagNames, word) {
			spec.Flags |= flag
		}
	}
	for _, described := range fields[keySpecs].Elements() {
		spec.addKeySpec(pairs(described), slices.Contains(flagNames, "readonly"))
	}
	// A module may find its keys by code of its own, and specify only some of them.
	if slices.Contains(flagNames, "movablekeys") && !slices.ContainsFunc(spec.keySpecs, func(r keySpec) bool { return r.counted || r.keyword != "" }) {
		spec.Flags |= Incomplete
	}
	if corrected := moduleKeys[spec.Name]; corrected != nil {
		spec.keySpecs, spec.Flags = corrected, spec.Flags&^Incomplete
	}
	if slices.Contains(flagNames, "module") && isNodeWide(spec.Name, words(fields[tips])) {
		spec.Flags |= NodeWide
	}
	for _, info := range fields[subcommands].Elements() {
		if sub := Parse(info); sub != nil {
			spec.addSubcommand(sub)
		}
	}
	return spec
}

func (s *Spec) addKeySpec(fields map[string]resp.Value, readOnly bool) {
	flags := words(fields["flags"])
	if slices.Contains(flags, "not_key") {
		return
	}
	search, find := pairs(pairs(fields["begin_search"])["spec"]), pairs(pairs(fields["find_keys"])["spec"])
	r := keySpec{
		begin: int(search["index"].Int() + search["startfrom"].Int()), keyword: strings.ToLower(search["keyword"].Text()),
		counted: find["keynumidx"] != nil, countAt: int(find["keynumidx"].Int()), first: int(find["firstkey"].Int()),
		last: int(find["lastkey"].Int()), step: int(find["keystep"].Int()), limit: int(find["limit"].Int()),
	}
	// The servers flag GETDEL like LPOP, as a write, but it removes the whole key.
	switch {
	case slices.Contains(flags, "RM"), s.Name == "getdel":
		r.op = Delete
	case !slices.Contains(flags, "RO") && !readOnly:
		r.op = Write
		s.Flags |= Writes
	}
	if slices.Contains(flags, "incomplete") || r.begin < 1 || r.step < 1 || r.countAt < 0 || r.first < 0 {
		s.Flags |= Incomplete
		return
	}
	s.keySpecs = append(s.keySpecs, r)
}

func words(list resp.Value) []string {
	var texts []string
	for _, word := range list.Elements() {
		texts = append(texts, word.Text())
	}
	return texts
}

func pairs(value resp.Value) map[string]resp.Value {
	byName := map[string]resp.Value{}
	for rest := value.Elements(); len(rest) >= 2; rest = rest[2:] {
		byName[rest[0].Text()] = rest[1]
	}
	return byName
}
