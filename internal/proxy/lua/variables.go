package lua

// A kind is what a variable or an expression can hold.
type kind uint8

const (
	unbound kind = iota
	declaredKey
	// suffixedKey is a declared key, with or without more text after it.
	suffixedKey
	// keyTable is the table of declared keys.
	keyTable
	anything
)

func (k kind) or(other kind) kind {
	if low, high := min(k, other), max(k, other); high != keyTable || low == unbound || low == keyTable {
		return high
	}
	return anything
}

func (k kind) element() kind {
	switch k {
	case unbound:
		return unbound
	case keyTable:
		return declaredKey
	default:
		return anything
	}
}

// variables knows what each name can hold. It ignores scopes and order: a name holds whatever any variable of that
// name is given anywhere, which errs on the safe side.
type variables struct {
	tokens
	library bool
	kinds   map[string]kind
	changed bool
	// params holds the opening brackets of the parameter lists of the functions with each name.
	params map[string][]int
	// passed marks the tokens that are parameters, or arguments that become the table of keys in a function.
	passed map[int]bool
}

// findVariables returns nil if the names do not settle.
func findVariables(ts tokens, library bool) *variables {
	const maxRounds = 16
	v := &variables{tokens: ts, library: library, kinds: map[string]kind{}, params: map[string][]int{}, passed: map[int]bool{}}
	if !library {
		v.kinds["KEYS"], v.kinds["ARGV"] = keyTable, anything
	}
	for at := range ts {
		if ts.is(at, "function") {
			v.define(at)
		}
	}
	for range maxRounds {
		v.changed = false
		for at := range ts {
			switch {
			case ts.is(at, "for"):
				v.bindLoop(at)
			case ts.is(at, "="):
				v.bindAssignment(at)
			case !ts.is(at-1, "function") && !ts.is(at+1, "="):
				for _, open := range v.params[ts.variable(at)] {
					v.bindParams(open, at)
				}
			}
		}
		if !v.changed {
			return v
		}
	}
	return nil
}

func (v *variables) bind(name string, k kind) {
	k = k.or(v.kinds[name])
	v.changed = v.changed || k != v.kinds[name]
	v.kinds[name] = k
}

func (v *variables) define(function int) {
	open := function
	for !v.is(open, "(", "") {
		open++
	}
	if open == len(v.tokens) {
		return
	}
	for _, param := range v.arguments(open) {
		v.passed[param] = true
	}
	switch {
	case open == function+2:
		v.params[v.text(function+1)] = append(v.params[v.text(function+1)], open)
	case open == function+1 && v.is(function-1, "=") && v.is(function-3, "local"):
		v.params[v.text(function-2)] = append(v.params[v.text(function-2)], open)
	default:
		v.bindParams(open, function)
	}
}

// bindParams binds a function's parameters for one use of it.
func (v *variables) bindParams(open, use int) {
	registered := v.library && (v.is(use-1, ",") && v.is(use-4, "register_function") || v.is(use-1, "=") && v.is(use-2, "callback"))
	var args []int
	if v.is(use+1, "(") && !v.is(use, "function") {
		args = v.arguments(use + 1)
	}
	for i, param := range v.arguments(open) {
		switch name := v.text(param); {
		case i < len(args):
			v.bind(name, v.kindAt(args[i]))
			v.passed[args[i]] = v.kinds[name] == keyTable && v.is(args[i]+1, ",", ")")
		case i == 0 && registered:
			v.bind(name, keyTable)
		default:
			v.bind(name, anything)
		}
	}
}

func (v *variables) bindLoop(loop int) {
	for at := loop + 1; at == loop+1 || v.is(at-1, ","); at += 2 {
		if at == loop+3 && v.is(at+1, "in") && v.is(at+2, "ipairs", "pairs") && v.is(at+5, ")") {
			v.bind(v.text(at), v.kindAt(at+4).element())
		} else {
			v.bind(v.text(at), anything)
		}
	}
}

func (v *variables) bindAssignment(equals int) {
	first := equals - 1
	for v.variable(first) != "" && v.is(first-1, ",") {
		first -= 2
	}
	// With a field among the targets, the places of the others are not worked out.
	placed, value := v.variable(first) != "", equals+1
	for target := first; target < equals; target += 2 {
		if name := v.variable(target); name != "" && placed {
			v.bind(name, v.kindAt(value))
		} else if name != "" {
			v.bind(name, anything)
		}
		if !v.is(value, "unpack") || v.is(v.after(value), ",") {
			value = v.after(value)
			placed = placed && v.is(value, ",")
			value++
		}
	}
}

// after returns the index that follows a token and the brackets after it.
func (v *variables) after(at int) int {
	if v.is(at+1, "[", "(") {
		return v.tokens[at+1].closedAt + 1
	}
	return at + 1
}

// kindAt returns the kind of the expression that begins at an index.
func (v *variables) kindAt(at int) kind {
	k, next := v.kinds[v.variable(at)], v.after(at)
	switch {
	case v.variable(at) == "" || v.is(at, "function", "not", "true", "false"):
		return anything
	case v.is(at, "unpack") && v.is(at+3, ",", ")"):
		k = v.kinds[v.variable(at+2)].element()
	case v.is(at+1, "("):
		return anything
	case v.is(at+1, "["):
		k = k.element()
	}
	switch {
	case v.is(next, "..") && k != unbound:
		return k.or(suffixedKey)
	case v.is(next, "or", "and", "[", "(", "{", ".", ":", "+", "-", "*", "/", "%", "^", "==", "~=", "<", ">", "<=", ">=") || v.literal(next) != "":
		return anything
	}
	return k
}

// keyTableIsConstant reports whether the declared keys are only read.
func (v *variables) keyTableIsConstant() bool {
	for at := range v.tokens {
		switch {
		case v.kinds[v.variable(at)] != keyTable, v.passed[at], v.is(at-1, "#"):
		case v.is(at+1, "[") && !v.isAssigned(v.after(at)):
		case v.is(at-1, "(") && v.is(at-2, "ipairs", "pairs", "unpack", "getn", "type", "concat"):
		default:
			return false
		}
	}
	return true
}

// isAssigned reports whether the element that ends before an index is one of an assignment's targets.
func (v *variables) isAssigned(next int) bool {
	const maxTargets = 16
	for range maxTargets {
		if !v.is(next, ",", ".") {
			break
		}
		next = v.after(next + 1)
	}
	return v.is(next, "=")
}
