package affinity_test

import (
	"fmt"

	"github.com/foreshard/foreshard/pkg/affinity"
)

func ExampleGraph_Related() {
	var baskets affinity.Graph[string]
	baskets.Add([]string{"tea", "milk", "sugar"}, 1)
	baskets.Add([]string{"milk", "tea"}, 3)
	baskets.Add([]string{"bread", "milk"}, 2)

	fmt.Println(baskets.Related("tea", 2))
	// Output: [{milk 4} {sugar 1}]
}

func ExampleTracker() {
	graph := affinity.New[string](affinity.DefaultLimit)
	tracker := affinity.NewTracker(graph)
	tracker.Observe(affinity.Access[string]{Member: "user:1", Request: 7})
	tracker.Observe(affinity.Access[string]{Member: "stock:9", Request: 8})
	tracker.Observe(affinity.Access[string]{Member: "cart:1", Request: 7})
	tracker.Flush()

	graph.Decay(0.5) // one half-life later
	fmt.Println(graph.Groups())
	// Output: [{[cart:1 user:1] 0.5}]
}
