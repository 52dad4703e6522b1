package embedded

import "time"

// StartWith starts a broker on a given port, and with other limits.
func StartWith(dir string, port, partitionBytes int, compactEvery time.Duration) (*Broker, error) {
	return startWith(dir, port, cleanupLimits{partitionBytes, compactEvery})
}
