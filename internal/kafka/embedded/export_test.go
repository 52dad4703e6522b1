package embedded

import "time"

// EmbedWith is Embed on a given port, and with other limits.
func EmbedWith(dir string, port, partitionBytes int, compactEvery time.Duration) (*Embedded, error) {
	return embed(dir, port, embeddedLimits{partitionBytes, compactEvery})
}
