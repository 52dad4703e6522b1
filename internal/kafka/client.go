package kafka

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
)

const (
	// MaxRecordBytes is the size of the largest record that the fleet's topics take. Kafka's usual
	// megabyte is too small for the summary of a large slot space.
	MaxRecordBytes = 16 << 20

	// DefaultSessionTimeout is how long a group waits for a member that died without leaving.
	DefaultSessionTimeout = 10 * time.Second

	// eventBatchBytes is just under Kafka's default max.message.bytes, which a topic that the operator created may
	// have.
	eventBatchBytes = 1_000_000
	// maxDecompressedBytes is the most that one of Kafka's own batches may decompress to.
	maxDecompressedBytes = 4 * MaxRecordBytes

	connectTimeout = 5 * time.Second
)

// Client returns a client with the tuning that every stage shares. Later options override it.
func (c Config) Client(opts ...kgo.Opt) (*kgo.Client, error) {
	all, err := c.Options(opts...)
	if err != nil {
		return nil, err
	}
	return kgo.NewClient(all...)
}

// Options returns what Client is built from, for the constructors that take options and not a client.
func (c Config) Options(opts ...kgo.Opt) ([]kgo.Opt, error) {
	if err := c.Validate(); err != nil {
		return nil, err
	}
	secure, err := c.Security.options()
	return slices.Concat([]kgo.Opt{
		kgo.SeedBrokers(c.Brokers...),
		kgo.ClientID("foreshard"),
		kgo.DialTimeout(connectTimeout),

		// A new topic or a restarted broker is noticed at once, and added partitions soon.
		kgo.MetadataMinAge(250 * time.Millisecond),
		kgo.MetadataMaxAge(30 * time.Second),
		kgo.RetryBackoffFn(func(tries int) time.Duration { return min(time.Duration(tries)*100*time.Millisecond, time.Second) }),

		// No linger: stages make their own batches, and a frozen slot's clients wait for each control record.
		kgo.ProducerLinger(0),
		kgo.ProducerBatchMaxBytesFn(c.batchLimit),
		kgo.MaxBufferedBytes(4 * MaxRecordBytes),

		// Ingest writes in transactions, and Kafka's default would show the aborted ones.
		kgo.FetchIsolationLevel(kgo.ReadCommitted()),
		// A newly assigned partition is not read until the fetch in flight returns.
		kgo.FetchMaxWait(500 * time.Millisecond),
		// Compressed events grow severalfold in memory.
		kgo.FetchMaxBytes(8 << 20),
		kgo.MaxDecompressBatchBytes(maxDecompressedBytes),
	}, secure, c.Extra, opts), err
}

func (c Config) batchLimit(topic string) int32 {
	if topic == c.Topic(Raw) || topic == c.Topic(Access) || topic == c.Topic(DeadLetters) {
		return eventBatchBytes
	}
	return MaxRecordBytes
}

// GroupOptions makes a client a member of the stage's consumer group, reading the given topic.
// A zero sessionTimeout means DefaultSessionTimeout.
func (c Config) GroupOptions(stage string, topic Topic, sessionTimeout time.Duration) []kgo.Opt {
	if sessionTimeout == 0 {
		sessionTimeout = DefaultSessionTimeout
	}
	return []kgo.Opt{
		kgo.ConsumerGroup(c.Group(stage)),
		kgo.ConsumeTopics(c.Topic(topic)),
		kgo.SessionTimeout(sessionTimeout),
		// Members learn of a rebalance from a heartbeat's answer.
		kgo.HeartbeatInterval(min(sessionTimeout/4, 500*time.Millisecond)),
		// A stage commits an offset itself, once its output for that input is written.
		kgo.DisableAutoCommit(),
	}
}

// SettingsError returns an error with advice for the operator if err comes from a setting, so that a retry cannot
// succeed. Otherwise it returns nil.
func SettingsError(err error) error {
	if errors.Is(err, kerr.InvalidSessionTimeout) {
		return errors.New("the brokers refuse this --session-timeout: keep it within their group.min.session.timeout.ms, usually 6s, and group.max.session.timeout.ms")
	}
	if errors.Is(err, kerr.MessageTooLarge) {
		return fmt.Errorf("%w Set the topic's max.message.bytes to %d", err, MaxRecordBytes)
	}
	for _, denied := range []error{kerr.GroupAuthorizationFailed, kerr.TopicAuthorizationFailed, kerr.TransactionalIDAuthorizationFailed} {
		if errors.Is(err, denied) {
			return fmt.Errorf("%w Allow the topics, groups and transactional ids that begin with \"foreshard.\"", err)
		}
	}
	return nil
}

// Refused reports whether err is Kafka's refusal of a write or of a request, as opposed to a fault of the process's
// own settings or state.
func Refused(err error) bool {
	return errors.As(err, new(*WriteError)) || errors.As(err, new(*kerr.Error))
}

// Ping returns nil once a broker answers, and otherwise, within seconds, an error that names the brokers.
func (c Config) Ping(ctx context.Context, client *kgo.Client) error {
	limited, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	// The client's Ping ignores its context while it waits for a server's first answer.
	answer := make(chan error, 1)
	go func() { answer <- client.Ping(limited) }()
	var err error
	select {
	case err = <-answer:
	case <-limited.Done():
		err = limited.Err()
	}

	var failed *net.OpError
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case limited.Err() != nil:
		err = fmt.Errorf("no answer in %s", connectTimeout)
	case securityAdvice(err) != "":
		return fmt.Errorf("cannot connect to Kafka at %s (%w): %s", strings.Join(c.Brokers, ","), err, securityAdvice(err))
	case errors.As(err, &failed):
		err = failed.Err
	}
	return fmt.Errorf("cannot reach Kafka at %s (%w): check --brokers and that the broker is running",
		strings.Join(c.Brokers, ","), err)
}
