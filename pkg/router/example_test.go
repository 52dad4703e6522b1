package router_test

import (
	"context"
	"fmt"
	"log"

	"github.com/foreshard/foreshard/pkg/router"
)

func Example() {
	broker, stop := startFleet()
	defer stop()

	ctx := context.Background()
	client, err := router.Open(ctx, router.Config{Brokers: []string{broker}})
	if err != nil {
		log.Panic(err)
	}
	defer client.Close()

	client.Set(ctx, "user:1", "Ada", 0)
	fmt.Println(client.MGet(ctx, "user:1", "user:2").Val())
	// Output: [Ada <nil>]
}
