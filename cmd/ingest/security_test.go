//go:build unix

package main

import (
	"context"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl/scram"

	"github.com/foreshard/foreshard/internal/base/tlsconfig"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/router"
)

const wrongPassword = "not-the-password"

func login(mechanism, password string) kafka.Security {
	return kafka.Security{SASL: mechanism, User: testenv.KafkaUser, Password: password}
}

func testEveryWayToConnect(t *testing.T, broker *testenv.SecureBroker) {
	fleet := testenv.Fleet(t, broker.Addr)
	for key, cfg := range map[string]kafka.Config{
		"certificate":    {Brokers: []string{broker.MutualTLS}, Security: kafka.Security{TLS: tlsconfig.Client{Files: broker.Files}}},
		"plain":          {Brokers: []string{broker.SASL}, Security: login("PLAIN", testenv.KafkaPassword)},
		"scram-256":      {Brokers: []string{broker.SASL}, Security: login("scram-sha-256", testenv.KafkaPassword)},
		"plain-over-tls": broker.Config("plain"),
		"scram-over-tls": broker.Config("scram-sha-512"),
	} {
		cfg.Fleet = fleet.Fleet
		producer := must.Get(cfg.Producer(events.ProducerConfig{}))
		producer.Record(events.Event{Key: []byte(key)})
		if err := producer.Close(t.Context()); err != nil {
			t.Fatalf("%s: %v", key, err)
		}
		awaitKey(t, cfg, key)
	}
}

func testWrongSettingsNameTheFlag(t *testing.T, broker *testenv.SecureBroker) {
	trusting := kafka.Security{TLS: tlsconfig.Client{Files: tlsconfig.Files{CA: broker.Files.CA}}}
	for _, c := range []struct {
		addr     string
		security kafka.Security
		want     string
	}{
		{broker.SASL, login("plain", wrongPassword), "check --kafka-user and --kafka-password"},
		{broker.SASL, login("scram-sha-256", wrongPassword), "check --kafka-user and --kafka-password"},
		{broker.SASL, login("scram-sha-512", testenv.KafkaPassword), "set --kafka-sasl to a mechanism"},
		{broker.SASL, kafka.Security{}, "--kafka-sasl"},
		{broker.Addr, login("plain", testenv.KafkaPassword), "takes no SASL"},
		{broker.Addr, trusting, "--kafka-tls"},
		{broker.MutualTLS, kafka.Security{}, "--kafka-tls"},
		{broker.MutualTLS, kafka.Security{TLS: tlsconfig.Client{On: true}}, "--kafka-ca"},
		{broker.MutualTLS, trusting, "--kafka-cert"},
		{broker.SASL, login(wrongPassword, wrongPassword), "--kafka-sasl must be"},
		{broker.SASL, login("plain", ""), "needs --kafka-user and --kafka-password"},
	} {
		cfg := kafka.Config{Brokers: []string{c.addr}, Security: c.security}
		err := kafka.EnsureTopics(t.Context(), cfg)
		if err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), wrongPassword) || strings.Contains(err.Error(), testenv.KafkaPassword) {
			t.Errorf("%+v: got error %v, want one with %q and no password", cfg, err, c.want)
		}
	}

	producer := must.Get(kafka.Config{Brokers: []string{broker.SASL}, Security: login("plain", wrongPassword)}.Producer(events.ProducerConfig{}))
	producer.Record(events.Event{Key: []byte("k")})
	brief, cancel := context.WithTimeout(t.Context(), 2*time.Second)
	defer cancel()
	if err := producer.Close(brief); err == nil || !strings.Contains(err.Error(), "SASL_AUTHENTICATION_FAILED") {
		t.Errorf("a producer with the wrong password ends with %v", err)
	}
}

func testTheWholePathLogsIn(t *testing.T, broker *testenv.SecureBroker) {
	fleet, proxyAddr := broker.Config("scram-sha-512"), testenv.FreeAddr(t)
	settings := writeFile(t, "settings.yaml", fmt.Sprintf("brokers: [%q]\nkafka-ca: %s\nkafka-sasl: scram-sha-512\nkafka-user: %s\nkafka-password: %s\n",
		broker.SASLOverTLS, broker.Files.CA, testenv.KafkaUser, testenv.KafkaPassword))
	all := startProgram(t, "foreshard", "run", "--config", settings, "--node", "a="+testenv.Redis(t).Addr, "--proxy", proxyAddr, "--log-level", "debug")

	client := redis.NewClient(&redis.Options{Addr: proxyAddr})
	defer client.Close()
	must.Get(0, client.Set(t.Context(), "by-proxy", 1, 0).Err())
	routed := must.Get(router.Open(t.Context(), router.Config{Brokers: fleet.Brokers, Logger: testenv.Logger(t), KafkaOptions: []kgo.Opt{
		kgo.DialTLSConfig(must.Get(fleet.Security.TLS.Load("kafka"))),
		kgo.SASL(scram.Auth{User: testenv.KafkaUser, Pass: testenv.KafkaPassword}.AsSha512Mechanism()),
	}}))
	must.Get(0, routed.Set(t.Context(), "by-router", 1, 0).Err())
	must.Get(0, routed.Close())
	awaitKey(t, fleet, "by-proxy")

	backtest := testenv.Start(t, os.Args[0], "foreshard", "backtest", "--topic", fleet.Topic(kafka.Access), "--config", settings, "--json", "--score-from", "0")
	help := testenv.Start(t, os.Args[0], "foreshard", "run", "--kafka-password", testenv.KafkaPassword, "--help")
	if backtest.Wait() != 0 || !strings.Contains(backtest.Output(), `"keys": 2`) || help.Wait() != 0 {
		t.Errorf("the backtest says: %s", backtest.Output())
	}
	if strings.Contains(all.Output()+backtest.Output()+help.Output()+fmt.Sprintf("%+v", fleet), testenv.KafkaPassword) {
		t.Error("the password is shown")
	}
}
