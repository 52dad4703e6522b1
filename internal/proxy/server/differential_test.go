package server_test

import (
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

var (
	seed     = flag.Uint64("seed", 1, "seed of the differential test's commands")
	switches = flag.Int("switches", 24, "how often slots change owner in the differential test")
)

// A generator makes commands from the templates in testdata.
type generator struct {
	*rand.Rand
	templates []string
	tag       string
	made      int
}

// A line is a command, and whether the order within its reply is of no account.
type line struct {
	text      string
	unordered bool
}

func newGenerator(stream uint64, moreFiles ...string) *generator {
	g := &generator{Rand: rand.New(rand.NewPCG(*seed, stream))}
	for _, file := range append(moreFiles, "commands.txt") {
		for template := range strings.Lines(string(must.Get(os.ReadFile("testdata/" + file)))) {
			template = strings.TrimSpace(template)
			if template != "" && template[0] != '#' {
				g.templates = append(g.templates, template)
			}
		}
	}
	return g
}

var (
	placeholder = regexp.MustCompile(`<[^ ]+?>>?`)
	types       = []string{"str", "list", "hash", "set", "zset", "geo", "hll", "stream"}
	moduleTypes = []string{"json", "bloom", "cuckoo", "sketch", "vectors"}
)

func (g *generator) pick(choices ...string) string { return choices[g.IntN(len(choices))] }

func (g *generator) newTag() string { return fmt.Sprintf("{%d}", g.IntN(5)) }

func (g *generator) fill(word string) string {
	switch name := word[1 : len(word)-1]; {
	case name == "any", slices.Contains(types, name) && g.IntN(40) == 0:
		return g.tag + g.pick(types...) + g.pick("1", "2")
	case slices.Contains(types, name):
		return g.tag + name + g.pick("1", "2")
	case slices.Contains(moduleTypes, name):
		return g.tag + name + g.pick("1", "2")
	case name == "far":
		return g.pick(g.newTag()+"str1", fmt.Sprint("loose", g.IntN(30)))
	case name == "tag":
		return g.tag
	case name == "v":
		return g.pick("a", "b", "c", "1", "2", "\xff\x00\r\n", "")
	case name == "n":
		return fmt.Sprint(g.IntN(9))
	case name == "i":
		return fmt.Sprint(g.IntN(9) - 4)
	case name == "id":
		return fmt.Sprint(g.made/100+g.IntN(3), "-1")
	case name == "sha":
		return g.pick(digest(counting), digest(stray), digest("unknown"))
	default:
		return g.pick(strings.Split(name, "|")...)
	}
}

func (g *generator) command() line {
	g.made++
	template, unordered := strings.CutPrefix(g.pick(g.templates...), "~ ")
	return line{placeholder.ReplaceAllStringFunc(template, g.fill), unordered}
}

func (l line) frame() []byte { return resp.AppendCommand(nil, strings.Split(l.text, " ")...) }

// pipeline returns some commands, among them transactions of those that known accepts.
func (g *generator) pipeline(known func(line) bool) (lines []line) {
	for range 1 + g.IntN(20) {
		g.tag = g.newTag()
		switch g.IntN(40) {
		case 0:
			lines = append(lines, line{g.pick("DBSIZE", "KEYS *", "KEYS *1"), true})
		case 1, 2:
			lines = append(lines, line{text: "MULTI"})
			for range g.IntN(5) {
				if l := g.command(); !l.unordered && known(l) {
					lines = append(lines, l)
				}
			}
			lines = append(lines, line{text: g.pick("EXEC", "EXEC", "DISCARD")})
		default:
			lines = append(lines, g.command())
		}
	}
	return lines
}

// sorted returns a reply with its innermost lists in order.
func sorted(v resp.Value) []byte {
	elements := v.Elements()
	for i := range elements {
		elements[i] = sorted(elements[i])
	}
	if len(elements) == 0 {
		return v
	}
	slices.SortFunc(elements, func(a, b resp.Value) int { return bytes.Compare(a, b) })
	return resp.AppendValues(slices.Clone(v[:1]), elements...)
}

func TestRandomCommandsAreAnsweredAsByOneServerWhileSlotsMove(t *testing.T) {
	withModules := func(t testing.TB, args ...string) *testenv.Server {
		return testenv.Redis8(t, append(args, testenv.Modules(t, "rejson", "redisbloom", "redisearch")...)...)
	}
	for i, start := range []redistest.Starter{testenv.Redis, testenv.Valkey, withModules} {
		for _, protocol := range []int{2, 3} {
			name, switches, files := []string{"redis", "valkey", "redis8"}[i], *switches, []string(nil)
			if name == "redis8" {
				switches, files = switches/2, []string{"module_commands.txt"}
			}
			t.Run(fmt.Sprintf("%s/RESP%d", name, protocol), func(t *testing.T) {
				// A server looks for timeouts only as often as its hz says.
				f, plain := fleetOf(t, start, "a", "b", "c"), dial(t, start(t, "--hz", "500").Addr)
				ours, g := f.dial(), newGenerator(uint64(2*i+protocol), files...)
				for _, c := range []*client{ours, plain} {
					c.send("HELLO %d\nSCRIPT LOAD %q\nFUNCTION LOAD %s", protocol, counting, library).gets("[server…", digest(counting), "lib")
					c.send("SCRIPT LOAD %q", stray).gets(digest(stray))
					fillCollections(c, "{scanned}")
				}
				served := strings.Fields(strings.ToUpper(strings.Trim(plain.do("COMMAND LIST"), "[]")))
				known := func(l line) bool {
					name, _, _ := strings.Cut(l.text, " ")
					return slices.Contains(served, name) && !slices.Contains([]string{"MGET", "MSET", "DEL", "UNLINK", "EXISTS", "TOUCH"}, name)
				}
				scans := newMemberScans(ours, "{scanned}", protocol == 3)
				f.whileSlotsMove(switches, func() {
					compare(t, g.pipeline(known), ours, plain)
					scans.step()
				})
				scans.finish()
				t.Logf("%d commands", g.made)
			})
		}
	}
}

func compare(t *testing.T, lines []line, ours, plain *client) {
	var frames []byte
	for _, l := range lines {
		frames = append(frames, l.frame()...)
	}
	must.Get(ours.Write(frames))
	must.Get(plain.Write(frames))
	for _, l := range lines {
		got, want := ours.reply(), plain.reply()
		if l.unordered {
			got, want = sorted(got), sorted(want)
		}
		if !bytes.Equal(got, want) {
			t.Fatalf("with -seed %d, %q is answered\n%q, and by one server\n%q\nin %v", *seed, l.text, got, want, lines)
		}
	}
}

func TestTheRandomCommandsLeaveOutOnlyWhatCannotBeCompared(t *testing.T) {
	g, made := newGenerator(0), map[*command.Spec]bool{}
	for range 20000 {
		made[command.Lookup(bytes.Split([]byte(g.command().text), []byte(" ")))] = true
	}
	// Their replies depend on the time or on how a value is stored, or they are tested on their own.
	excused := strings.Fields(`ttl pttl httl hpttl setex psetex dump restore restore-asking migrate pfdebug watch memory|usage
		object|encoding object|freq object|idletime object|refcount xinfo|consumers xinfo|groups xinfo|stream`)
	for spec := range command.All() {
		if spec.Keyed() && made[spec] == slices.Contains(excused, spec.Name) {
			t.Errorf("%s: made is %t", spec.Name, made[spec])
		}
	}
}
