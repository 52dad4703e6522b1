// Package router gives a Go service a go-redis client that routes by the fleet's placement,
// stays correct while slots move, and reports the service's key accesses, all without a proxy.
package router

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/base/process"
	"github.com/foreshard/foreshard/internal/control/kafkalog"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/proxy/nearcache"
	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/sentinel"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// flushTimeout is how long Close waits for Kafka to take the last events.
	flushTimeout = 3 * time.Second
	// maxCalls may be in flight at once. Each takes two buffers, and no connection to a node.
	maxCalls, callBuffer = 4096, 8 << 10
)

// Config says where the fleet is. Only Brokers is required.
type Config struct {
	// Brokers are Kafka's addresses, as HOST:PORT.
	Brokers []string
	// Fleet is the fleet's name. The default is "default".
	Fleet string
	// KafkaOptions are for TLS and SASL, as in [events.ProducerConfig].
	KafkaOptions []kgo.Opt
	// Username and Password log in to the nodes.
	Username, Password string
	// TLS, if set, is used to connect to the nodes.
	TLS *tls.Config
	// SentinelUsername, SentinelPassword and SentinelTLS log in to the nodes' Sentinels, if they have any.
	// Without SentinelTLS, TLS is used for them too.
	SentinelUsername, SentinelPassword string
	SentinelTLS                        *tls.Config
	// SampleEvery reports one request in so many, with its count scaled to match. The default reports all.
	SampleEvery int
	// RedactSecret, if it is set, hides key names from Kafka, as an [events.Redactor] does.
	RedactSecret string
	// SplitTransactions runs a TxPipeline without Watch, or a blocking pop, slot by slot if its keys are in
	// several. It is then atomic only within each slot. By default it fails with CROSSSLOT.
	SplitTransactions bool
	// NearCache is off by default.
	NearCache NearCache
	// Logger is told of nodes that cannot be reached. The default is [slog.Default].
	Logger *slog.Logger
}

// A Router is a go-redis client for a whole fleet. It takes the commands that the proxy does:
// transactions, scripts and commands with several keys work within one slot.
//
// It never sends a command twice. An error for which redis.HasErrorPrefix finds TRYAGAIN means that
// the command did not run; after any other that is not the node's own answer, it may have.
type Router struct {
	*redis.Client
	proxy    *server.Proxy
	near     *nearcache.Cache
	control  *kafkalog.Log
	producer *events.Producer
	// stopFollowing returns once the Sentinels are no longer followed. A pointer keeps Router comparable.
	stopFollowing *func()
}

// Open returns a router once it knows the current placement. The fleet must exist.
// After that, it serves every slot that is not frozen even while Kafka is down.
func Open(ctx context.Context, cfg Config) (*Router, error) {
	logger, topics := cmp.Or(cfg.Logger, slog.Default()), kafka.Config{Brokers: cfg.Brokers, Fleet: cfg.Fleet, Extra: cfg.KafkaOptions}
	log, err := kafkalog.Open(ctx, topics, logger)
	if err != nil {
		return nil, err
	}
	if !log.State().Created() {
		log.Close()
		return nil, fmt.Errorf("topic %s holds no fleet yet: start a planner with --node", topics.Topic(kafka.Control))
	}
	nodes := redisstore.NewDialer(cfg.Username, cfg.Password, cfg.TLS)
	store.UseDatabase(nodes, log.State().NodeDatabase)
	_, mismatch := ownership.CheckFleet(ctx, log, nodes)
	if err := cmp.Or(log.State().Kind().CheckRoutable(), mismatch); err != nil {
		log.Close()
		return nil, err
	}
	topics.Redaction.Secret = cfg.RedactSecret
	if cfg.RedactSecret != "" {
		if err := topics.Redaction.Init(log.State().Space()); err != nil {
			log.Close()
			return nil, err
		}
		topics.Redaction.Redactor.Follow(func() ring.Space { return log.State().Space() })
	}
	producer, err := topics.Producer(events.ProducerConfig{SampleEvery: cfg.SampleEvery})
	if err != nil {
		log.Close()
		return nil, err
	}
	sentinels := redisstore.NewSentinelDialer(cfg.SentinelUsername, cfg.SentinelPassword, cmp.Or(cfg.SentinelTLS, cfg.TLS))
	follower := sentinel.NewFollower(log, nodes, sentinels, process.Name("router"), logger)
	world := server.World{
		Name: process.Name("router"), Control: log, Events: producer, Now: time.Now, Log: logger,
		Nodes: follower,
		Rules: server.Rules{AllowAdmin: true, SplitTransactions: cfg.SplitTransactions}, // the service has the nodes' password anyway
	}
	near, err := nearcache.Install(nearcache.Config(cfg.NearCache), &world)
	if err != nil {
		log.Close()
		return nil, errors.Join(err, producer.Close(ctx))
	}
	r := &Router{control: log, producer: producer, near: near, stopFollowing: new(follower.Start()), proxy: server.Start(world)}
	r.Client = redis.NewClient(&redis.Options{
		Dialer:     func(context.Context, string, string) (net.Conn, error) { return r.proxy.Dial() },
		MaxRetries: -1,
		// The routing core gives up first, and says whether the command may have run.
		ReadTimeout: time.Minute, ContextTimeoutEnabled: true,
		PoolSize: maxCalls, ReadBufferSize: callBuffer, WriteBufferSize: callBuffer,
		DisableIdentity: true, MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	})
	return r, nil
}

// Close closes the client and sends the last events. It reports an error if any were dropped.
func (r *Router) Close() error {
	if err := r.Client.Close(); err != nil {
		return err
	}
	r.near.Close()
	r.proxy.Close()
	(*r.stopFollowing)()
	r.control.Close()
	ctx, cancel := context.WithTimeout(context.Background(), flushTimeout)
	defer cancel()
	return r.producer.Close(ctx)
}
