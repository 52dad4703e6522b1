package twemproxy_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/twemproxy"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// answerWithAddr serves as a back end at which every key of an MGET has the back end's address as its value.
func answerWithAddr(t *testing.T, listener net.Listener) string {
	t.Cleanup(func() { listener.Close() })
	value := resp.AppendBulk(nil, listener.Addr().String())
	serve := func(conn net.Conn) {
		defer conn.Close()
		in := resp.NewReader(conn)
		for command, err := in.Reply(); err == nil; command, err = in.Reply() {
			keys := len(resp.Value(command).Elements()) - 1
			_, _ = conn.Write(append(resp.AppendArray(nil, keys), bytes.Repeat(value, keys)...))
		}
	}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go serve(conn)
		}
	}()
	return listener.Addr().String()
}

// variedKeys returns keys of every length up to 60: counters, text that is not ASCII, any bytes, and whole and broken hash tags.
func variedKeys(random *rand.Rand, count int) [][]byte {
	keys := [][]byte{{}}
	pieces := []string{"{", "}", "{}", "$", ":", "user", "é", "ключ", "键", "🙂", "\x00", "\r\n", "\xff"}
	for n := 1; n < count; n++ {
		var key []byte
		switch n % 3 {
		case 0:
			key = fmt.Appendf(nil, "user:%d", n)
		case 1:
			for range 1 + random.IntN(60) {
				key = append(key, byte(random.Uint32()))
			}
		default:
			for range 1 + random.IntN(8) {
				key = fmt.Append(key, pieces[random.IntN(len(pieces))], strings.Repeat(fmt.Sprint(random.IntN(1000)), random.IntN(2)))
			}
		}
		keys = append(keys, key)
	}
	return keys
}

type poolCase struct {
	hash, distribution, hashTag string
	servers                     []string
	keys                        int
}

func poolCases(t *testing.T, random *rand.Rand, allKeys int) (cases []poolCase) {
	var addrs []string
	for range 50 {
		addrs = append(addrs, answerWithAddr(t, must.Get(net.Listen("tcp", "127.0.0.1:0"))))
	}
	// Names of unequal lengths and in no order show how the servers are sorted.
	servers := func(count, heaviest int) (lines []string) {
		for _, n := range random.Perm(len(addrs))[:count] {
			name := []string{"", fmt.Sprint(" server", n), fmt.Sprint(" é/", n)}[n%3]
			lines = append(lines, fmt.Sprintf("%s:%d%s", addrs[n], 1+random.IntN(heaviest), name))
		}
		return lines
	}
	hashes, tags := ring.TwemproxyHashes(), []string{"", "{}", "$$", "::"}
	for _, distribution := range []string{ring.Ketama, ring.Modula} {
		for i, hash := range hashes {
			cases = append(cases, poolCase{hash, distribution, tags[i%len(tags)], servers(5+random.IntN(10), 9), allKeys})
		}
		for count := 1; count <= len(addrs); count++ {
			cases = append(cases, poolCase{hashes[count%len(hashes)], distribution, tags[random.IntN(len(tags))], servers(count, 1000), allKeys / 50})
		}
		// A loopback address of the test's own has port 11211 free.
		if listener, err := net.Listen("tcp", fmt.Sprintf("127.%d.%d.%d:11211", 1+rand.IntN(250), rand.IntN(250), 1+rand.IntN(250))); err == nil {
			lines := append(servers(3, 1), answerWithAddr(t, listener)+":1", addrs[0]+":1 twin1", addrs[0]+":2 twin2")
			cases = append(cases, poolCase{"md5", distribution, "", lines, allKeys / 50})
		} else if runtime.GOOS == "linux" {
			t.Log("port 11211 is not tried:", err)
		}
	}
	// With equal weights, rounding costs each server four points at some counts.
	for count := 1; count <= len(addrs); count++ {
		cases = append(cases, poolCase{"murmur", ring.Ketama, "", servers(count, 1), allKeys / 50})
	}
	return cases
}

// socketDir has a short path, as a socket needs.
func socketDir(t *testing.T) string {
	dir := must.Get(os.MkdirTemp("", "pool"))
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

func startNutcracker(t *testing.T, dir string, config []byte) *testenv.Process {
	path := filepath.Join(dir, "nutcracker.yml")
	must.Get(0, os.WriteFile(path, config, 0o600))
	return testenv.Start(t, testenv.Program(t, "twemproxy"), "-c", path, "-o", "/dev/stderr", "-a", "127.0.0.1", "-s", fmt.Sprint(testenv.FreePort(t)))
}

func TestTheLineThatReplacesAUnixSocketKeepsItsKeys(t *testing.T) {
	dir := socketDir(t)
	socket, tcp := answerWithAddr(t, must.Get(net.Listen("unix", dir+"/redis"))), answerWithAddr(t, must.Get(net.Listen("tcp", "127.0.0.1:0")))
	config := fmt.Sprintf("p:\n  listen: %s/p\n  redis: true\n  servers:\n   - %s:1\n   - ", dir, tcp)
	startNutcracker(t, dir, []byte(config+socket+":2"))
	_, refusal := twemproxy.Parse([]byte(config+socket+":2"), "")
	line := regexp.MustCompile(`"HOST:PORT.*?"`).FindString(fmt.Sprint(refusal))
	pool := must.Get(twemproxy.Parse([]byte(config+strings.Replace(line, "HOST:PORT", "127.0.0.1:1", 1)), ""))
	pool.Nodes[1].Addr = socket
	if err := compare(t, pool, variedKeys(rand.New(rand.NewPCG(19, 2)), 500)); err != nil {
		t.Error(err)
	}
}

func TestEveryKeyIsWhereNutcrackerSendsIt(t *testing.T) {
	allKeys := 100_000
	if testing.Short() {
		allKeys = 2000
	}
	random := rand.New(rand.NewPCG(19, 1))
	keys, cases := variedKeys(random, allKeys), poolCases(t, random, allKeys)
	// A process has only a few pools, since it keeps a connection to each server of each.
	for first := 0; first < len(cases); first += 12 {
		batch := cases[first:min(first+12, len(cases))]
		dir := socketDir(t)
		var config []byte
		for i, c := range batch {
			config = fmt.Appendf(config, "p%d:\n  listen: %s/%[1]d\n  redis: true\n  hash: %[3]s\n  distribution: %s\n", i, dir, c.hash, c.distribution)
			if c.hashTag != "" {
				config = fmt.Appendf(config, "  hash_tag: %q\n", c.hashTag)
			}
			config = fmt.Appendf(config, "  servers:\n   - %s\n", strings.Join(c.servers, "\n   - "))
		}
		nutcracker := startNutcracker(t, dir, config)
		for i, c := range batch {
			if err := compare(t, must.Get(twemproxy.Parse(config, fmt.Sprint("p", i))), keys[:c.keys]); err != nil {
				t.Errorf("%s, %s, hash tag %q, %d servers: %v", c.hash, c.distribution, c.hashTag, len(c.servers), err)
			}
		}
		nutcracker.Kill()
	}
}

func compare(t *testing.T, pool *twemproxy.Pool, keys [][]byte) error {
	pool.Hashing.UnsignedChar = runtime.GOOS == "linux" && runtime.GOARCH == "arm64"
	home, addrOf := must.Get(ring.Space{}.With(ring.Hashing{Twemproxy: &pool.Hashing})).Home(), map[string]string{}
	for _, node := range pool.Nodes {
		addrOf[node.Name] = node.Addr
	}
	var conn net.Conn
	testenv.Eventually(t, func() (err error) {
		conn, err = net.Dial("unix", pool.Listen)
		return err
	})
	defer conn.Close()
	must.Get(0, conn.SetDeadline(time.Now().Add(testenv.WaitTimeout)))
	// nutcracker splits an MGET by the function that routes a GET, at a tenth of the cost.
	in := resp.NewReader(conn)
	for page := range slices.Chunk(keys, 1000) {
		must.Get(conn.Write(resp.AppendCommand(nil, append([][]byte{[]byte("MGET")}, page...)...)))
		reply, err := in.Reply()
		theirs := resp.Value(reply).Elements()
		if err != nil || len(theirs) != len(page) {
			return errors.Join(err, fmt.Errorf("nutcracker answers %.100q", reply))
		}
		for i, key := range page {
			if ours := addrOf[home.Lookup(key)]; ours != string(theirs[i].Bytes()) {
				return fmt.Errorf("key %q is on %s, and nutcracker has it on %s", key, ours, theirs[i].Bytes())
			}
		}
	}
	return nil
}
