// Package kafka connects a fleet to its Kafka cluster. It has the connection settings and client tuning, creates
// and checks the fleet's topics, writes and reads records, and decodes the events in them. Package kafka/embedded
// is the broker for a fleet without a cluster.
package kafka

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"regexp"
	"strconv"

	"github.com/spf13/pflag"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// DefaultFleet is the fleet's name where none is given.
	DefaultFleet = "default"

	defaultPartitions = 4
)

// fleetName allows no dot, which separates the parts of a topic's name.
var fleetName = regexp.MustCompile(`^[A-Za-z0-9_-]{1,100}$`)

// Config says where a fleet's topics are. Only Brokers is required.
type Config struct {
	Brokers []string
	Fleet   string
	// Partitions is the number that raw and access are created with.
	Partitions int
	// Replication is the factor that topics are created with. Zero means 3, or every broker if fewer.
	Replication int
	Security    Security
	Redaction   Redaction
	// Extra options are given to every client. Users of pkg/ set TLS and SASL through them.
	Extra []kgo.Opt
}

// Flags binds the settings to flags.
func (c *Config) Flags(flags *pflag.FlagSet) {
	flags.StringSliceVar(&c.Brokers, "brokers", nil, "Kafka brokers, a comma-separated `list` of HOST:PORT")
	flags.StringVar(&c.Fleet, "fleet", DefaultFleet, "the fleet's `name`; its topics are foreshard.NAME.*")
	flags.IntVar(&c.Partitions, "partitions", defaultPartitions,
		"partitions that the event topics are created with: the most analyzers that can share the work")
	flags.IntVar(&c.Replication, "replication", 0,
		"replication factor that topics are created with (default 3, or every broker if fewer)")
	c.Security.Flags(flags)
}

// Validate reports the first setting that cannot work.
func (c Config) Validate() error {
	if len(c.Brokers) == 0 {
		return errors.New("no Kafka brokers: give --brokers HOST:PORT")
	}
	for _, broker := range c.Brokers {
		if _, port, err := net.SplitHostPort(broker); err != nil || !isPort(port) {
			return fmt.Errorf("--brokers: %q is not HOST:PORT", broker)
		}
	}
	if !fleetName.MatchString(c.fleet()) {
		return fmt.Errorf("--fleet %q: use up to 100 letters, digits, '-' and '_'", c.Fleet)
	}
	if c.Partitions < 0 || c.Partitions > MaxPartitions {
		return fmt.Errorf("--partitions %d: must be from 1 to %d", c.Partitions, MaxPartitions)
	}
	if c.Replication < 0 || c.Replication > 100 {
		return fmt.Errorf("--replication %d: must be from 1 to 100", c.Replication)
	}
	if c.Redaction.Secret != "" {
		if err := c.Redaction.Init(ring.Space{}); err != nil {
			return err
		}
	}
	_, err := c.Security.mechanism()
	return err
}

// Topic returns the name that the fleet's topic has on the brokers.
func (c Config) Topic(topic Topic) string { return c.prefix() + string(topic) }

// Group returns the name of a stage's consumer group.
func (c Config) Group(stage string) string { return c.prefix() + stage }

func (c Config) prefix() string { return "foreshard." + c.fleet() + "." }

func (c Config) fleet() string { return cmp.Or(c.Fleet, DefaultFleet) }

func isPort(text string) bool {
	port, err := strconv.ParseUint(text, 10, 16)
	return err == nil && port > 0
}
