package hotkey_test

import (
	"fmt"
	"time"

	"github.com/foreshard/foreshard/pkg/hotkey"
)

func ExampleDetector() {
	d, now := hotkey.New(hotkey.Config{}), time.Unix(0, 0)
	d.Advance(now)
	for i := range 10_000 {
		d.Observe(hotkey.Access{Key: fmt.Appendf(nil, "user:%d", i), Count: 1})
		if i%10 == 0 {
			d.Observe(hotkey.Access{Key: []byte("front-page"), Count: 1})
		}
	}
	for _, key := range d.Top(10) {
		fmt.Println(key.Name, key.Reads)
	}

	d.Advance(now.Add(30 * time.Second))
	fmt.Println(len(d.Top(10)), "hot keys after the traffic has stopped")
	// Output:
	// front-page 1000
	// 0 hot keys after the traffic has stopped
}

func ExampleMerge() {
	east, west := hotkey.New(hotkey.Config{}), hotkey.New(hotkey.Config{})
	east.Observe(hotkey.Access{Key: []byte("sale"), Count: 900})
	west.Observe(hotkey.Access{Key: []byte("sale"), Count: 5, Kind: hotkey.Write})
	for _, key := range hotkey.Merge(10, east.Candidates(100), west.Candidates(100)) {
		fmt.Println(key.Name, key.Reads, key.Writes, key.Index > 0)
	}
	// Output: sale 900 5 true
}
