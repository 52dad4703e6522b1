package kafka

import (
	"fmt"

	"github.com/twmb/franz-go/pkg/kgo"
)

// maxDeadLetterBytes keeps a letter small enough for any broker: one that was refused would be retried forever.
const maxDeadLetterBytes = 512 << 10

// Unread returns what stands for records that the client refused to unpack, with the reason for a dead letter.
func Unread(huge *kgo.ErrDecompressTooLarge) (*kgo.Record, error) {
	return &kgo.Record{Topic: huge.Topic, Partition: huge.Partition, Offset: huge.Offset},
		fmt.Errorf("the records up to offset %d decompress to over %d bytes", huge.NextOffset-1, maxUnpackedBytes)
}

// Past returns the offset that follows such records.
func Past(huge *kgo.ErrDecompressTooLarge) map[string]map[int32]kgo.EpochOffset {
	return map[string]map[int32]kgo.EpochOffset{huge.Topic: {huge.Partition: {Epoch: huge.Epoch, Offset: huge.NextOffset}}}
}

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
