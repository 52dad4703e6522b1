package testenv

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/foreshard/foreshard/internal/base/tlsconfig"
	"github.com/foreshard/foreshard/internal/kafka"
)

// The credentials of a SecureBroker's one user, for every mechanism.
const (
	KafkaUser     = "foreshard"
	KafkaPassword = "open-sesame"
)

// SecureBroker is a real broker with more listeners than its plain one.
type SecureBroker struct {
	*Server
	Files tlsconfig.Files
	// MutualTLS asks for a client certificate. The other two ask for PLAIN or SCRAM.
	MutualTLS, SASL, SASLOverTLS string
}

const secureProperties = `listeners=PLAINTEXT://%[1]s,MUTUAL://%[3]s,SASL://%[4]s,BOTH://%[5]s,CONTROLLER://%[2]s
advertised.listeners=PLAINTEXT://%[1]s,MUTUAL://%[3]s,SASL://%[4]s,BOTH://%[5]s
listener.security.protocol.map=PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,MUTUAL:SSL,SASL:SASL_PLAINTEXT,BOTH:SASL_SSL
num.network.threads=1
ssl.keystore.type=PEM
ssl.keystore.location=%[6]s
ssl.truststore.type=PEM
ssl.truststore.location=%[7]s
listener.name.mutual.ssl.client.auth=required
listener.name.sasl.sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256
listener.name.sasl.plain.sasl.jaas.config=%[8]s
listener.name.sasl.scram-sha-256.sasl.jaas.config=%[9]s
listener.name.both.sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-512
listener.name.both.plain.sasl.jaas.config=%[8]s
listener.name.both.scram-sha-512.sasl.jaas.config=%[9]s
`

// SecureKafka is Kafka with TLS and SASL listeners. SASL has SCRAM-SHA-256, and SASLOverTLS SCRAM-SHA-512.
func SecureKafka(t testing.TB) *SecureBroker {
	t.Helper()
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	b := &SecureBroker{Files: Certificates(t), MutualTLS: FreeAddr(t), SASL: FreeAddr(t), SASLOverTLS: FreeAddr(t)}
	key, err := os.ReadFile(b.Files.Key)
	check(err)
	cert, err := os.ReadFile(b.Files.Cert)
	check(err)
	keystore := filepath.Join(t.TempDir(), "keystore.pem")
	check(os.WriteFile(keystore, append(key, cert...), 0o600))
	b.Server = startKafka(t, func(addr, controller string) string {
		return fmt.Sprintf(secureProperties, addr, controller, b.MutualTLS, b.SASL, b.SASLOverTLS, keystore, b.Files.CA,
			fmt.Sprintf("org.apache.kafka.common.security.plain.PlainLoginModule required user_%s=%q;", KafkaUser, KafkaPassword),
			"org.apache.kafka.common.security.scram.ScramLoginModule required;")
	})

	client, err := kafka.Config{Brokers: []string{b.Addr}}.Client()
	check(err)
	defer client.Close()
	for _, mechanism := range []kadm.ScramMechanism{kadm.ScramSha256, kadm.ScramSha512} {
		altered, err := kadm.NewClient(client).AlterUserSCRAMs(t.Context(), nil,
			[]kadm.UpsertSCRAM{{User: KafkaUser, Password: KafkaPassword, Mechanism: mechanism, Iterations: 4096}})
		check(err)
		check(altered.Error())
	}
	// The broker learns of the user a moment after the controller.
	Eventually(t, func() error { return pingKafka(b.Config("scram-sha-512")) })
	return b
}

// Config returns the settings that log in to SASLOverTLS with a mechanism.
func (b *SecureBroker) Config(mechanism string) kafka.Config {
	return kafka.Config{Brokers: []string{b.SASLOverTLS}, Security: kafka.Security{
		TLS: tlsconfig.Client{Files: tlsconfig.Files{CA: b.Files.CA}}, SASL: mechanism, User: KafkaUser, Password: KafkaPassword,
	}}
}
