package hotkey_test

import (
	"fmt"

	"github.com/foreshard/foreshard/pkg/hotkey"
)

func Example() {
	detector := hotkey.New(0)
	for i := range 10_000 {
		detector.Observe(hotkey.Access{Key: []byte("front-page"), Count: 1, Write: i%100 == 0})
		detector.Observe(hotkey.Access{Key: fmt.Append(nil, "session:", i), Count: 1})
	}
	key := detector.Top(1)[0]
	fmt.Println(key.Name, key.Reads, "reads", key.Writes, "writes")
	// Output: front-page 9900 reads 100 writes
}

func ExampleMerge() {
	east := []hotkey.Key{{Name: "a", Reads: 50}, {Name: "b", Reads: 40}}
	west := []hotkey.Key{{Name: "c", Reads: 60}, {Name: "b", Reads: 30}}
	for _, key := range hotkey.Merge(2, east, west) {
		fmt.Println(key.Name, key.Total())
	}
	// Output:
	// b 70
	// c 60
}
