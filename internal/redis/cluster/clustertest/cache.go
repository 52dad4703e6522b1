package clustertest

import (
	"errors"

	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// restoreScript stores ARGV[1] values of ARGV[2] bytes, which expire in ARGV[3] ms, with the rest as RESTORE's options.
const restoreScript = `
redis.call('set', KEYS[1], string.rep('x', ARGV[2]))
local dump = redis.call('dump', KEYS[1])
redis.call('del', KEYS[1])
for i = 1, ARGV[1] do redis.call('restore', KEYS[1] .. i, ARGV[3], dump, 'REPLACE', unpack(ARGV, 4)) end`

// Store sets the keys PREFIX1 to PREFIX(count), each to a kilobyte. The prefix must have a hash tag, and usage may be zero.
func (s *Server) Store(prefix string, count int, expiring bool, usage store.Usage) {
	args := []any{"EVAL", restoreScript, 1, prefix, count, 1000, 0}
	if expiring {
		args[len(args)-1] = 3_600_000
	}
	if usage != (store.Usage{}) {
		args = append(args, string(usage.Measure), usage.Value)
	}
	s.Must(args...)
}

// LimitToUse sets the server's maxmemory to what it uses now, so that it is full.
func (s *Server) LimitToUse() {
	s.Must("CONFIG", "SET", "maxmemory", s.Number("memory", "used_memory")-s.Number("memory", "mem_not_counted_for_evict"))
}

// EvictAll has a primary evict every key that its policy allows. It refuses writes meanwhile.
func (c *Cluster) EvictAll(s *Server) {
	c.t.Helper()
	defer s.Must("CONFIG", "SET", "maxmemory", s.Number("memory", "maxmemory"))
	s.Must("CONFIG", "SET", "maxmemory", 1)
	testenv.Eventually(c.t, func() error {
		// A write is refused once there is nothing left to evict. This one has no key, and so is not redirected.
		if err := s.Eval(c.t.Context(), "#!lua\nreturn 1", nil).Err(); err == nil {
			return errors.New("it is still evicting")
		}
		return nil
	})
}
