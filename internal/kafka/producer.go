package kafka

import (
	"slices"

	"github.com/foreshard/foreshard/pkg/events"
)

// Producer returns a producer of events for the fleet. It fills in where and how to connect.
func (c Config) Producer(settings events.ProducerConfig) (*events.Producer, error) {
	secure, err := c.Security.options()
	if err != nil {
		return nil, err
	}
	settings.Brokers, settings.Fleet, settings.KafkaOptions = c.Brokers, c.Fleet, slices.Concat(secure, c.Extra)
	settings.Redactor = c.Redaction.Redactor
	return events.NewProducer(settings)
}
