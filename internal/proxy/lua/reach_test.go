package lua_test

import (
	"maps"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/proxy/lua"
)

func TestTheReachOfAFunction(t *testing.T) {
	for want, bodies := range map[lua.Reach][]string{
		lua.Declared: {
			`return args[1]`,
			`return redis.call('TIME')`,
			`return redis.call("incr", keys[1]) -- redis.call('GET', 'x')`,
			`--[==[ redis.call('GET', 'x') ]==] return "redis.call('GET', 'x')"`,
			`local hash, time = keys[1], redis.call('TIME')[1] return redis.call('HSET', hash, 'at', time, unpack(args))`,
			`local from, to = unpack(keys) return server.pcall('LMOVE', from, to, 'LEFT', args[1])`,
			`for _, key in ipairs(keys) do redis.call('INCR', key) end`,
			`for i = 1, #keys do redis.call('INCR', keys[i]) end return redis.call('DEL', unpack(keys))`,
			`local call = redis.call local function touch(n, key) call('EXPIRE', key, n) end touch(1, keys[1]) touch(2, keys[2])`,
			`local function first(keys) return redis.call('GET', keys[1]) end return first(keys)`,
			`return redis.call('ZUNIONSTORE', keys[1], 2, keys[2], keys[3], 'WEIGHTS', 1, args[1])`,
			"-- foreshard: declared keys only\nreturn redis.call(unpack(args))",
		},
		lua.Suffixed: {
			`return redis.call('INCR', keys[1] .. ':' .. args[1])`,
			`local key = keys[1] if args[1] then key = key .. ':b' end return redis.call('GET', key)`,
		},
		lua.Unknown: {
			`return redis.call('GET', 'fixed')`,
			`return redis.call('GET', args[1])`,
			`return redis.call('GET', 'a:' .. keys[1])`,
			`return redis.call('GET', keys[2] or args[1])`,
			`return redis.call('GET', keys[1]:upper())`,
			`return redis.call('DEL', keys[1], args[1])`,
			`return redis.call('RENAME', keys[1], args[1])`,
			`return redis.call('MSET', keys[1], unpack(args))`,
			`return redis.call('ZUNIONSTORE', keys[1], args[1], keys[2], args[2])`,
			`return redis.call('SORT', keys[1], 'BY', 'weight:*')`,
			`return redis.call(args[1], keys[1], args[2])`,
			`return pcall(redis.call, 'GET', 'x')`,
			`local r = redis return r.call('GET', 'x')`,
			`local call = redis.call return pcall(call, 'GET', 'x')`,
			`return _G.redis.call('GET', 'x')`,
			`local key = keys[1] key = redis.call('GET', key) return redis.call('GET', key)`,
			`local a, key = keys[1], args[1] return redis.call('GET', key)`,
			`keys[1] = args[1] return redis.call('GET', keys[1])`,
			`local n keys[1], n = args[1], 1 return redis.call('GET', keys[1])`,
			`table.insert(keys, 'x') return redis.call('DEL', unpack(keys))`,
			`local keys = args return redis.call('GET', keys[1])`,
			`local function get(key) return redis.call('GET', key) end get(keys[1]) get(args[1])`,
			`local function get(key) return redis.call('GET', key) end get(keys[1]) pcall(get, 'x')`,
			`for key in pairs(keys) do redis.call('GET', key) end`,
			`for _, key in ipairs(redis.call('SMEMBERS', keys[1])) do redis.call('DEL', key) end`,
		},
	} {
		for _, body := range bodies {
			for _, source := range []string{
				"redis.register_function('f', function(keys, args) " + body + "\nend)",
				"local function f(keys, args) " + body + "\nend redis.register_function{function_name = 'f', callback = f}",
			} {
				if got := lua.LibraryReach("#!lua name=lib\n" + source); got != want {
					t.Errorf("reach %d, want %d: %s", got, want, source)
				}
			}
		}
	}
}

func TestAScriptThatPlainlyUsesItsOwnKeysIsSentAsItIs(t *testing.T) {
	const unlock = `if redis.call("get", KEYS[1]) == ARGV[1] then return redis.call("del", KEYS[1]) end return 0`
	if got := lua.Guard(unlock, "digest"); got != unlock {
		t.Errorf("it becomes %s", got)
	}
}

func TestWhichFunctionsTouchNoKey(t *testing.T) {
	const get, clean = "function(_, args) return redis.call('GET', args[1]) end", "redis.register_function('clean', function(_, args) return args[1] end) "
	for library, want := range map[string]string{
		clean + "redis.register_function('f', " + get + ")":                                                            "clean",
		"local get = " + get + " " + clean + "redis.register_function('f', function(k, a) return get(k, a) end)":       "clean",
		"local call = redis.call local function f() return call('DBSIZE') end redis.register_function('f', f)" + clean: "clean",
		"local m = {} local n = 1 " + clean + "m.get = " + get + " redis.register_function('f', m.get)":                "clean",
		"local a, get do get = " + get + " end local function f() return get() end redis.register_function('f', f)":    "",
		"local r = redis redis.register_function('f', function() return r.call('DBSIZE') end)":                         "",
		"local flags = {'no-writes'} redis.register_function{function_name = 'f', flags = flags, callback = " + get + "}" +
			"redis.register_function{callback = function() return redis.call('TIME') end, function_name = 'now', flags = flags}": "now",
	} {
		if got := strings.Join(lua.KeylessFunctions("#!lua name=lib\n"+library), " "); got != want || lua.TouchesNoKey(library) {
			t.Errorf("got %q, want %q: %s", got, want, library)
		}
	}
}

func TestWhichFunctionsCoverAWholeNode(t *testing.T) {
	got := lua.NodeWideFunctions(`#!lua name=lib
local call = redis.call
local function search(query) return call('FT.SEARCH', 'idx', query) end
local all = function() return call('KEYS', '*') end
redis.register_function('find', function(_, args) return search(args[1]) end)
redis.register_function('all', all)
redis.register_function('page', function() return call('SCAN', 0) end)
redis.register_function('own', function(keys) return {call('KEYS', keys[1] .. '*'), call('SCAN', 0, 'MATCH', keys[1] .. '*'), call('FT.SUGLEN', keys[1])} end)`)
	if want := map[string]string{"find": "ft.search", "all": "keys", "page": "scan"}; !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

// Clients can send any text, and a panic would end the proxy.
func FuzzGuard(f *testing.F) {
	const source = "#!lua\nlocal c, k = redis.call, KEYS[1] local function f(a, ...) return redis.call('get', a .. [=[x]=] .. \"\\\"\") end for _, v in ipairs(KEYS) do f(v, {1}) end --[[ ]]" +
		" redis.register_function{function_name = 'f'}"
	for end := range len(source) {
		f.Add(source[:end])
		f.Add(source[end:])
		f.Add(source[:end] + source[end+1:])
	}
	f.Fuzz(func(t *testing.T, source string) {
		lua.LibraryReach(source)
		lua.RunsAnywhere(source)
		lua.KeylessFunctions(source)
		lua.NodeWideFunctions(source)
		if key := lua.FindFirstKey(source); key != nil {
			key.Start(nil)
		}
		if guarded := lua.Guard(source, "digest"); len(guarded) < len(source) {
			t.Errorf("%q becomes %q", source, guarded)
		}
	})
}
