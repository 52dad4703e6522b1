package proxy_test

import (
	"fmt"
	"testing"
	"time"
)

// A client gives up on a write that a freeze holds, hangs up, and then changes the key on a new connection.
func TestAnAbandonedWriteDoesNotOvertakeALaterOne(t *testing.T) {
	f := newFleet(t)
	const keys = 50
	tag := f.keyOn("a")
	var later []*client
	f.freeze(f.slotsOf("a"), "b", func(string) {
		for i := range keys {
			c := f.dial().send("SET %s%d old", tag, i)
			time.Sleep(10 * time.Millisecond) // its timeout
			c.Close()
			time.Sleep(10 * time.Millisecond)
			later = append(later, f.dial().send([]string{"SET %s%d new", "DEL %s%d"}[i%2], tag, i))
		}
		time.Sleep(50 * time.Millisecond)
	})
	for _, c := range later {
		if err := c.reply().Err(); err != nil {
			t.Fatal(err)
		}
	}
	time.Sleep(200 * time.Millisecond)
	var undone [2]int
	for i, c := 0, f.dial(); i < keys; i++ {
		if c.do("GET %s", fmt.Sprint(tag, i)) == "old" {
			undone[i%2]++
		}
	}
	if undone != [2]int{} {
		t.Errorf("of %d each, %d acknowledged SETs were overwritten and %d deleted keys are there", keys/2, undone[0], undone[1])
	}
}
