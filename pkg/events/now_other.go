//go:build !(linux && amd64)

package events

import "time"

func now() time.Time { return time.Now() }
