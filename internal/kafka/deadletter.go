package kafka

import (
	"fmt"

	"github.com/twmb/franz-go/pkg/kgo"
)

// maxDeadLetterBytes keeps a letter small enough for any broker: one that was refused would be retried forever.
const maxDeadLetterBytes = 512 << 10

// DeadLetter returns the record that sets a bad one aside. Its value is the bad value, cut short if it is
// large. Its key is topic/partition/offset, the same if it is written twice. The header "reason" says why.
func (c Config) DeadLetter(bad *kgo.Record, reason error) *kgo.Record {
	return &kgo.Record{
		Topic:   c.Topic(DeadLetters),
		Key:     fmt.Appendf(nil, "%s/%d/%d", bad.Topic, bad.Partition, bad.Offset),
		Value:   bad.Value[:min(len(bad.Value), maxDeadLetterBytes)],
		Headers: []kgo.RecordHeader{{Key: "reason", Value: fmt.Appendf(nil, "%.1000s", reason)}},
	}
}
