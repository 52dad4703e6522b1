package cache_test

import (
	"context"
	"fmt"
	"strings"

	"github.com/foreshard/foreshard/pkg/cache"
)

func Example() {
	local := func(context.Context, string) (cache.Item[string], error) {
		return cache.Item[string]{}, cache.ErrNotFound
	}
	database := func(_ context.Context, key string) (cache.Item[string], error) {
		fmt.Println("loading", key)
		return cache.Item[string]{Value: strings.ToUpper(key)}, nil
	}
	c, err := cache.New(cache.Config[string]{
		Size:  10_000,
		Tiers: []cache.Tier[string]{{Load: local, Cost: 1}, {Load: database, Cost: 20}},
	})
	if err != nil {
		panic(err)
	}
	defer c.Close()

	for range 2 {
		fmt.Println(c.Get(context.Background(), "ada"))
	}
	// Output:
	// loading ada
	// ADA <nil>
	// ADA <nil>
}

func ExampleCache_For() {
	c, err := cache.New(cache.Config[int]{
		Size: 1000, Prefetch: true, Synchronous: true,
		Tiers: []cache.Tier[int]{{Load: func(_ context.Context, key string) (cache.Item[int], error) {
			return cache.Item[int]{Value: len(key)}, nil
		}}},
	})
	if err != nil {
		panic(err)
	}
	defer c.Close()

	// Two clients page through keys that nobody has read before, each at its own stride.
	for page := range 500 {
		_, _ = c.For(1).Get(context.Background(), fmt.Sprint("order:", page))
		_, _ = c.For(2).Get(context.Background(), fmt.Sprint("log:", 9000-10*page))
	}
	fmt.Println(c.Stats().Hits > 950)
	// Output: true
}
