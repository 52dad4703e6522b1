package command

// finders are for the commands whose keys depend on their options. Their key specifications give wrong results if
// a key or a group has the name of an option.
var finders = map[string]func(keys []Key, args [][]byte) []Key{
	"sort":    sortKeys,
	"sort_ro": func(keys []Key, _ [][]byte) []Key { return append(keys, Key{1, Read}) },

	"georadius":         func(keys []Key, args [][]byte) []Key { return radiusKeys(keys, args, 6) },
	"georadiusbymember": func(keys []Key, args [][]byte) []Key { return radiusKeys(keys, args, 5) },

	"xread":      func(keys []Key, args [][]byte) []Key { return streamKeys(keys, args, Read) },
	"xreadgroup": func(keys []Key, args [][]byte) []Key { return streamKeys(keys, args, Write) },

	"migrate": migrateKeys,
}

// These give the number of values that follow each option. Any other option has none.
var (
	sortOptions    = []option{{"by", 1}, {"get", 1}, {"store", 1}, {"limit", 2}}
	radiusOptions  = []option{{"store", 1}, {"storedist", 1}}
	streamOptions  = []option{{"group", 2}, {"count", 1}, {"block", 1}}
	migrateOptions = []option{{"auth", 1}, {"auth2", 2}}
)

type option struct {
	name   string
	values int
}

// nextOption returns the index of the option after the one at the given index.
func nextOption(options []option, args [][]byte, at int) int {
	for _, o := range options {
		if IsOption(args[at], o.name) {
			return at + 1 + o.values
		}
	}
	return at + 1
}

// sourceAndStore appends the first argument, and the key after the last STORE, which is the one that counts.
func sourceAndStore(keys []Key, args [][]byte, options []option, from int) []Key {
	store := 0
	for at := from; at+1 < len(args); at = nextOption(options, args, at) {
		if IsOption(args[at], "store") || IsOption(args[at], "storedist") {
			store = at + 1
		}
	}
	keys = append(keys, Key{1, Read})
	if store > 0 {
		keys = append(keys, Key{store, Write})
	}
	return keys
}

func sortKeys(keys []Key, args [][]byte) []Key { return sourceAndStore(keys, args, sortOptions, 2) }

func radiusKeys(keys []Key, args [][]byte, from int) []Key {
	return sourceAndStore(keys, args, radiusOptions, from)
}

// AppendSortPatterns appends the indexes of the patterns after a SORT's BY and GET, from which the server makes
// further keys to read.
func AppendSortPatterns(indexes []int, args [][]byte) []int {
	for at := 2; at+1 < len(args); at = nextOption(sortOptions, args, at) {
		if IsOption(args[at], "by") || IsOption(args[at], "get") {
			indexes = append(indexes, at+1)
		}
	}
	return indexes
}

// StreamOptions returns the indexes of an XREAD's or XREADGROUP's timeouts, of which the last counts, and the
// index of its first key, or zero.
func StreamOptions(args [][]byte) (timeouts []int, firstKey int) {
	for at := 1; at+1 < len(args); at = nextOption(streamOptions, args, at) {
		if IsOption(args[at], "streams") {
			return timeouts, at + 1
		}
		if IsOption(args[at], "block") {
			timeouts = append(timeouts, at+1)
		}
	}
	return timeouts, 0
}

func streamKeys(keys []Key, args [][]byte, op Op) []Key {
	if _, first := StreamOptions(args); first > 0 && (len(args)-first)%2 == 0 {
		for at := range (len(args) - first) / 2 {
			keys = append(keys, Key{first + at, op})
		}
	}
	return keys
}

func migrateKeys(keys []Key, args [][]byte) []Key {
	for at := 6; at < len(args); at = nextOption(migrateOptions, args, at) {
		if IsOption(args[at], "keys") {
			for at++; at < len(args); at++ {
				keys = append(keys, Key{at, Write})
			}
			return keys
		}
	}
	return append(keys, Key{3, Write})
}
