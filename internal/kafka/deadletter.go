package kafka

import (
	"fmt"

	"github.com/twmb/franz-go/pkg/kgo"
)

// maxDeadLetterBytes keeps a dead letter small enough for any broker: one that was refused would be retried
// forever.
const maxDeadLetterBytes = 512 << 10

// OversizedBatch returns a placeholder record for a batch that is too large to decompress, and the reason to give in its
// dead letter.
func OversizedBatch(tooLarge *kgo.ErrDecompressTooLarge) (*kgo.Record, error) {
	return &kgo.Record{Topic: tooLarge.Topic, Partition: tooLarge.Partition, Offset: tooLarge.Offset},
		fmt.Errorf("the records up to offset %d decompress to over %d bytes", tooLarge.NextOffset-1, maxDecompressedBytes)
}

// OffsetAfter returns the offset that follows a batch that is too large to decompress.
func OffsetAfter(tooLarge *kgo.ErrDecompressTooLarge) map[string]map[int32]kgo.EpochOffset {
	return map[string]map[int32]kgo.EpochOffset{tooLarge.Topic: {tooLarge.Partition: {Epoch: tooLarge.Epoch, Offset: tooLarge.NextOffset}}}
}

// DeadLetter returns the record for the dead-letters topic. Its value is the bad record's, truncated if it is
// large. Its key is topic/partition/offset, so duplicates can be recognized. The header "reason" says why.
func (c Config) DeadLetter(bad *kgo.Record, reason error) *kgo.Record {
	return &kgo.Record{
		Topic:   c.Topic(DeadLetters),
		Key:     fmt.Appendf(nil, "%s/%d/%d", bad.Topic, bad.Partition, bad.Offset),
		Value:   bad.Value[:min(len(bad.Value), maxDeadLetterBytes)],
		Headers: []kgo.RecordHeader{{Key: "reason", Value: fmt.Appendf(nil, "%.1000s", reason)}},
	}
}
