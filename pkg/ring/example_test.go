package ring_test

import (
	"fmt"
	"log"

	"github.com/foreshard/foreshard/pkg/ring"
)

func ExampleSpace_Slot() {
	var space ring.Space
	for _, key := range []string{"user:1", "{user:1}:cart", "{}x"} {
		fmt.Println(key, space.Slot([]byte(key)))
	}
	// Output:
	// user:1 13937
	// {user:1}:cart 13937
	// {}x 14262
}

func Example() {
	r, err := ring.New(ring.Space{}, []ring.Node{{Name: "a"}, {Name: "b"}, {Name: "c", Weight: 2}})
	if err != nil {
		log.Fatal(err)
	}
	key := []byte("user:1")
	before := r.Placement()
	after := before.Assign(ring.Ranges{{First: 13000, Last: 13999}}, "d")

	fmt.Println("base:", before.Lookup(key))
	fmt.Println("alternatives:", r.Alternatives(before.Space().Slot(key)))
	fmt.Println("moved:", after.Lookup(key))
	// Output:
	// base: c
	// alternatives: [a b]
	// moved: d
}
