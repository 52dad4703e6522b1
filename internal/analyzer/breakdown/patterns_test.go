package breakdown

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

// wordOf returns a different word of letters for each number.
func wordOf(n int) string {
	return "w" + strings.Map(func(digit rune) rune { return digit - '0' + 'k' }, fmt.Sprint(n))
}

func TestIDsAreKnownByTheirForm(t *testing.T) {
	for key, want := range map[string]string{
		"user:42:cart": "user:*:cart",
		"session:6f9619ff-8b86-d011-b42d-00c04fc964ff": "session:*",
		"job_abcdefab-cdef-abcd-efab-cdefabcdefab_log": "job_*_log",
		"blob/d41d8cd98f00b204e9800998ecf8427e/meta":   "blob/*/meta",
		"login:ann.lee+x@example.com:tries":            "login:*:tries",
		"rate:10.0.0.7:2024-01-31":                     "rate:*:*",
		"api:v2:user42":                                "api:v2:user*",
		"{acme}:order:7":                               "{acme}:order:*",
		"token:x7Gh2kLp":                               "token:*",
		"raw:\xff\x00\x01":                             "raw:*",
		"город:7":                                      "город:*",
		"feature-flags":                                "feature-flags",
		strings.Repeat("a:", 40):                       strings.Repeat("a:", maxSegments) + "*",
	} {
		if got := string(new(Patterns).Learn(nil, []byte(key))); got != want {
			t.Errorf("%q has the pattern %q, want %q", key, got, want)
		}
	}
}

func TestSegmentsWithManyValuesAreLearned(t *testing.T) {
	random, popular := rand.New(rand.NewPCG(1, 1)), testenv.Zipf(1, 1.1, 5000)
	var kinds []string
	for i := range 36 {
		kinds = append(kinds, "shop:"+wordOf(i)+":*")
	}
	for _, c := range []struct {
		key  func() string
		want []string
	}{
		{func() string { return "user:" + wordOf(popular()) + ":cart" }, []string{"user:*:cart"}},
		{func() string { return fmt.Sprint("user:", wordOf(popular()), ":post:", random.IntN(99)) }, []string{"user:*:post:*"}},
		{func() string { return fmt.Sprint("{", wordOf(popular()%60), "}:order:", random.IntN(99)) }, []string{"{*}:order:*"}},
		{func() string { return fmt.Sprint("shop:", wordOf(random.IntN(36)), ":", random.IntN(999)) }, kinds},
		{func() string {
			return []string{wordOf(random.IntN(9999)) + ":cart", fmt.Sprint("session:", random.IntN(999))}[random.IntN(2)]
		}, []string{"*:cart", "session:*"}},
	} {
		var patterns Patterns
		for range 10_000 {
			patterns.Learn(nil, []byte(c.key()))
		}
		found := map[string]bool{}
		for range 2000 {
			found[string(patterns.Learn(nil, []byte(c.key())))] = true
		}
		if got := slices.Sorted(maps.Keys(found)); !slices.Equal(got, slices.Sorted(slices.Values(c.want))) {
			t.Errorf("keys like %s have the patterns %q, want %q", c.key(), got, c.want)
		}
	}
}

func TestPatternsOfAnyKeysAreBounded(t *testing.T) {
	var patterns Patterns
	rapid.Check(t, func(t *rapid.T) {
		for _, key := range rapid.SliceOf(rapid.SliceOf(rapid.SampledFrom([]byte("abxy01:_-{}*@\xff")))).Draw(t, "keys") {
			if pattern := patterns.Learn(nil, key); len(pattern) > MaxName || patterns.root.size() != patterns.positions+1 {
				t.Fatalf("%q has the pattern %q, with %d positions counted of %d", key, pattern, patterns.positions+1, patterns.root.size())
			}
		}
	})
}
