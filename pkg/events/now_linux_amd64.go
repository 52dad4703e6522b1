package events

import (
	"syscall"
	"time"
)

// now reads the wall clock alone, which here takes no system call. time.Now also reads the monotonic
// clock, and the two readings would be most of what recording an event costs.
func now() time.Time {
	var t syscall.Timeval
	if syscall.Gettimeofday(&t) != nil {
		return time.Now()
	}
	return time.Unix(t.Sec, t.Usec*1000)
}
