package migrator_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/audit"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/store/redisstore"
	"github.com/foreshard/foreshard/internal/testenv"
	"github.com/foreshard/foreshard/internal/testenv/redistest"
)

// documentedUsers returns the ACL SETUSER commands that the manual gives.
func documentedUsers(t *testing.T) string {
	manual, err := os.ReadFile(filepath.Join(testenv.Root(), "docs", "migration.md"))
	if err != nil {
		t.Fatal(err)
	}
	joined := strings.ReplaceAll(string(manual), "\n    +", " +")
	return strings.Join(regexp.MustCompile(`(?m)^ACL SETUSER .*$`).FindAllString(joined, -1), "\n")
}

func TestTheDocumentedACLsAreEnough(t *testing.T) {
	redistest.EachServer(t, func(t *testing.T, start redistest.Starter) {
		f, plain := fleetOf(t, start(t), start(t)), redistest.Connect(t, start(t).Addr)
		f.a.Script(documentedUsers(t))
		f.b.Script(documentedUsers(t))
		f.nodes = redisstore.NewDialer("foreshard", "PASSWORD", nil)
		f.client = f.startProxy(redisstore.NewDialer("foreshard-proxy", "PASSWORD", nil))
		writeEveryType(f.client, 1)
		writeEveryType(plain, 1)
		freeze := f.before(control.KindFreeze)
		id := f.move()
		freeze.meanwhile(func() {
			writeEveryType(f.client, 2)
			writeEveryType(plain, 2)
		})
		f.ends(id, control.Moved)
		f.sameAs(plain, f.b, f.a)

		f.a.Must("SET", "stray", "1")
		auditor := audit.Auditor{Nodes: f.nodes, State: f.log.Sync, Adopt: true}
		if report, err := auditor.Check(t.Context(), f.log.State().Nodes[0]); report.Fixed != 1 || err != nil {
			t.Errorf("adopting a key: %+v, %v", report, err)
		}
		f.answers(f.a, "[]", "ACL", "LOG")
		f.answers(f.b, "[]", "ACL", "LOG")
	})
}

func TestAMoveOverMutualTLS(t *testing.T) {
	certFile, keyFile := selfSigned(t)
	start := func() (plain *testenv.Server, tlsAddr string) {
		tlsAddr = testenv.FreeAddr(t)
		_, port, _ := net.SplitHostPort(tlsAddr)
		return testenv.Redis(t, "--tls-port", port, "--tls-cert-file", certFile, "--tls-key-file", keyFile, "--tls-ca-cert-file", certFile), tlsAddr
	}
	a, aTLS := start()
	b, bTLS := start()
	f := fleetOf(t, a, b)
	f.log.Must(t, control.Record{Kind: control.KindReplaceNode, Node: &control.Node{Name: "a", Addr: aTLS}})
	f.log.Must(t, control.Record{Kind: control.KindReplaceNode, Node: &control.Node{Name: "b", Addr: bTLS}})

	untrusting, err := redisstore.Config{CertFile: certFile, KeyFile: keyFile}.Dialer()
	f.ok(err)
	if _, err := untrusting.Open(t.Context(), aTLS); err == nil || !strings.Contains(err.Error(), "certificate") {
		t.Errorf("connecting to a node that no known authority vouches for: %v", err)
	}
	f.nodes, err = redisstore.Config{CAFile: certFile, CertFile: certFile, KeyFile: keyFile, Timeout: testenv.Patience}.Dialer()
	f.ok(err)
	f.client = f.startProxy(f.nodes)
	f.client.Must("SET", "k", "v")
	f.ends(f.move(), control.Moved)
	f.answers(f.client, "v", "GET", "k")
	f.holds(f.b, "k")
}

// selfSigned writes one certificate that serves as authority, server and client.
func selfSigned(t *testing.T) (certFile, keyFile string) {
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(err)
	template := &x509.Certificate{
		NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: true, BasicConstraintsValid: true,
	}
	template.Subject.CommonName = "test"
	cert, err := x509.CreateCertificate(rand.Reader, template, template, &key.PublicKey, key)
	check(err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	check(err)
	certFile, keyFile = filepath.Join(t.TempDir(), "cert.pem"), filepath.Join(t.TempDir(), "key.pem")
	check(os.WriteFile(certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), 0o600))
	check(os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o600))
	return certFile, keyFile
}
