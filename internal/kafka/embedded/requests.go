package embedded

import (
	"errors"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/foreshard/foreshard/internal/kafka"
)

var errRestarting = errors.New("the broker is restarting")

// beforeRequest journals commits, applies retention and compaction, and refuses the writes that the disk cannot take.
// The broker handles nothing else meanwhile, so no write falls between a step and its journal entry.
// With neither a response nor an error, kfake handles the request.
func (b *Broker) beforeRequest(cluster *kfake.Cluster, request kmsg.Request) (kmsg.Response, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if cluster != b.cluster {
		return nil, errRestarting
	}
	if b.ControlErr() == nil {
		b.health.fail(b.journal.endCommit())
	}
	if b.ControlErr() == nil {
		b.retainAndCompact()
	}
	var response kmsg.Response
	switch request := request.(type) {
	case *kmsg.ProduceRequest:
		if err := b.admit(request); err != nil {
			response = refusal(request, err)
		}
	case *kmsg.EndTxnRequest:
		if err := b.ControlErr(); err != nil {
			return nil, err
		}
		b.disk.releaseReserve(0)
		if request.Commit {
			b.health.fail(b.journal.beginCommit())
		}
	case *kmsg.InitProducerIDRequest, *kmsg.JoinGroupRequest, *kmsg.SyncGroupRequest, *kmsg.LeaveGroupRequest, *kmsg.OffsetCommitRequest:
		b.disk.releaseReserve(0) // each adds a line to a file, and a migrator cannot work without them
	}
	if b.health.needsRestart() {
		return nil, errRestarting
	}
	return response, nil
}

// admit says why the records cannot be stored now.
func (b *Broker) admit(request *kmsg.ProduceRequest) error {
	size, reserved := 0, true
	for _, topic := range request.Topics {
		reserved = reserved && b.disk != nil && b.mayUseReserve(topic)
		for _, partition := range topic.Partitions {
			size += len(partition.Records)
		}
	}
	refused := b.Err
	switch {
	case b.disk == nil:
	case reserved || request.TransactionID != nil && *request.TransactionID == recoveryID:
		refused = b.ControlErr
		b.disk.releaseReserve(int64(size))
	case b.Err() == nil:
		b.dropOldest(int64(size))
		if err := b.disk.checkFree(b.disk.minFree + int64(size)); err != nil {
			b.health.setShortage(err)
		}
	}
	if err := refused(); err != nil {
		return err
	}
	b.written += size
	return nil
}

func (b *Broker) mayUseReserve(topic kmsg.ProduceRequestTopic) bool {
	if topic.Topic != "" {
		return isControlTopic(topic.Topic)
	}
	reserved, known := b.reserved[topic.TopicID]
	if known {
		return reserved
	}
	info := b.cluster.TopicIDInfo(topic.TopicID)
	if info == nil {
		return false
	}
	b.reserved[topic.TopicID] = isControlTopic(info.Topic)
	return b.reserved[topic.TopicID]
}

func isControlTopic(name string) bool {
	return strings.HasSuffix(name, "."+string(kafka.Control)) || strings.HasSuffix(name, "."+string(kafka.Snapshots))
}

// refusal is Kafka's answer for a failed disk. Clients keep the records and retry, as they do while a broker is down.
func refusal(request *kmsg.ProduceRequest, cause error) kmsg.Response {
	response := kmsg.NewPtrProduceResponse()
	response.Version = request.Version
	for _, topic := range request.Topics {
		answer := kmsg.NewProduceResponseTopic()
		answer.Topic, answer.TopicID = topic.Topic, topic.TopicID
		for _, partition := range topic.Partitions {
			refused := kmsg.NewProduceResponseTopicPartition()
			refused.Partition, refused.ErrorCode, refused.ErrorMessage = partition.Partition, kerr.KafkaStorageError.Code, new(cause.Error())
			answer.Partitions = append(answer.Partitions, refused)
		}
		response.Topics = append(response.Topics, answer)
	}
	return response
}

func (b *Broker) retainAndCompact() {
	if b.written >= b.segmentBytes() {
		b.written = 0
		b.cluster.ApplyRetention()
	}
	if time.Since(b.compacted) < b.limits.compactEvery {
		return
	}
	// Replace the control function to free memory: kfake keeps each connection's last request until then.
	b.cluster.DropControl()
	b.intercept(b.cluster)

	b.compacted = time.Now()
	// A compaction writes the new files before the old ones are freed.
	if (b.disk == nil || b.disk.checkFree(b.disk.minFree/2) == nil) && b.journal.beginCompaction() == nil {
		b.cluster.Compact()
	} else {
		b.cluster.ApplyRetention()
	}
	if b.ControlErr() == nil { // otherwise the restart brings the old files back
		b.health.fail(b.journal.endCompaction())
	}
}
