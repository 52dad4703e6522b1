package proxy

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/testenv"
	"github.com/foreshard/foreshard/pkg/events"
)

// A key that the table misses would be written on the wrong node, so Redis itself is asked.
func TestTheTableAgreesWithRedis(t *testing.T) {
	client := redis.NewClient(&redis.Options{Addr: testenv.Redis(t).Addr, Protocol: 2})
	defer client.Close()
	infos, err := client.Command(t.Context()).Result()
	if err != nil {
		t.Fatal(err)
	}
	examples := map[string]string{
		"OBJECT": "ENCODING k", "XINFO": "STREAM k", "XGROUP": "DESTROY k g",
		"XREAD": "COUNT 1 STREAMS k l 0 0", "XREADGROUP": "GROUP STREAMS BLOCK NOACK STREAMS k l > >",
	}
	for name, c := range keyed {
		info := infos[strings.ToLower(name)]
		if info == nil {
			t.Errorf("Redis has no %s", name)
			continue
		}
		// Small numbers, all different, so that any of them can be a key or a count of keys.
		words := []string{name}
		for i := range int(max(info.Arity, 4-info.Arity)) - 1 {
			words = append(words, fmt.Sprint(i+2))
		}
		if example, ok := examples[name]; ok {
			words = append(words[:1], strings.Fields(example)...)
		}
		var args [][]byte
		var command []any
		for _, word := range words {
			args, command = append(args, []byte(word)), append(command, word)
		}
		want, err := client.CommandGetKeys(t.Context(), command...).Result()
		if got, _ := c.keys(nil, args); err != nil || fmt.Sprintf("%s", got) != fmt.Sprint(want) {
			t.Errorf("%s has the keys %s, and by Redis %s (%v)", words, got, want, err)
		}
		if slices.Contains(info.Flags, "write") && c.op == events.Read || slices.Contains(info.Flags, "readonly") && c.op != events.Read {
			t.Errorf("%s is a %s, and by Redis %s", name, c.op, info.Flags)
		}
	}
}
