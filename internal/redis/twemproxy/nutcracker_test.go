package twemproxy_test

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/twemproxy"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// flushBeforeRead sends the replies to a pipeline together.
type flushBeforeRead struct {
	net.Conn
	out *bufio.Writer
}

func (c flushBeforeRead) Read(p []byte) (int, error) {
	if err := c.out.Flush(); err != nil {
		return 0, err
	}
	return c.Conn.Read(p)
}

// answerWithAddr serves as a back end that answers every command with its own address.
func answerWithAddr(t *testing.T, listener net.Listener) string {
	t.Cleanup(func() { listener.Close() })
	reply := resp.AppendBulk(nil, listener.Addr().String())
	serve := func(conn net.Conn) {
		defer conn.Close()
		out := bufio.NewWriter(conn)
		in := resp.NewReader(flushBeforeRead{conn, out})
		for _, err := in.Reply(); err == nil; _, err = in.Reply() {
			_, _ = out.Write(reply)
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

func TestEveryKeyIsWhereNutcrackerSendsIt(t *testing.T) {
	program, allKeys := testenv.Program(t, "twemproxy"), 100_000
	if testing.Short() {
		allKeys = 2000
	}
	random := rand.New(rand.NewPCG(19, 1))
	keys, cases := variedKeys(random, allKeys), poolCases(t, random, allKeys)
	var gets []byte
	ends := make([]int, len(keys))
	for i, key := range keys {
		gets = resp.AppendCommand(gets, []byte("GET"), key)
		ends[i] = len(gets)
	}
	// A process has only a few pools, since it keeps a connection to each server of each.
	for first := 0; first < len(cases); first += 12 {
		batch := cases[first:min(first+12, len(cases))]
		dir := must.Get(os.MkdirTemp("", "pool")) // short, as a socket's path must be
		t.Cleanup(func() { os.RemoveAll(dir) })
		var config []byte
		for i, c := range batch {
			config = fmt.Appendf(config, "p%d:\n  listen: %s/%[1]d\n  redis: true\n  hash: %[3]s\n  distribution: %s\n", i, dir, c.hash, c.distribution)
			if c.hashTag != "" {
				config = fmt.Appendf(config, "  hash_tag: %q\n", c.hashTag)
			}
			config = fmt.Appendf(config, "  servers:\n   - %s\n", strings.Join(c.servers, "\n   - "))
		}
		path := filepath.Join(dir, "nutcracker.yml")
		must.Get(0, os.WriteFile(path, config, 0o600))
		nutcracker := testenv.Start(t, program, "-c", path, "-o", "/dev/stderr", "-a", "127.0.0.1", "-s", fmt.Sprint(testenv.FreePort(t)), "-m", "1024")
		for i, c := range batch {
			if err := compare(t, must.Get(twemproxy.Parse(config, fmt.Sprint("p", i))), keys[:c.keys], gets[:ends[c.keys-1]]); err != nil {
				t.Errorf("%s, %s, hash tag %q, %d servers: %v", c.hash, c.distribution, c.hashTag, len(c.servers), err)
			}
		}
		nutcracker.Kill()
	}
}

func compare(t *testing.T, pool *twemproxy.Pool, keys [][]byte, gets []byte) error {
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
	go conn.Write(gets) //nolint:errcheck // the reads fail too
	in := resp.NewReader(conn)
	for _, key := range keys {
		reply, err := in.Reply()
		if err != nil {
			return fmt.Errorf("key %q: %w", key, err)
		}
		if ours := addrOf[home.Lookup(key)]; ours != string(resp.Value(reply).Bytes()) {
			return fmt.Errorf("key %q is on %s, and nutcracker answers %q", key, ours, reply)
		}
	}
	return nil
}
