//go:build !linux || 386

package outbox

import "io"

func socketOf(io.Writer) Offerer { return nil }
