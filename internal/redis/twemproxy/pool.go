package twemproxy

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A Pool is a Redis pool of twemproxy's, in Foreshard's terms.
type Pool struct {
	Name    string
	Hashing ring.Twemproxy
	Nodes   []control.Node
	// Password is that of the servers and of the clients alike.
	Password string
	// Database is redis_db, which twemproxy may fail to select: see [Pool.MayUseDatabase0].
	Database int
	// Listen is HOST:PORT, or a Unix socket's path, which a space and its mode may follow.
	Listen string
	// NotHonored has the settings that have no effect, in the file's order.
	NotHonored []Difference

	isRedis bool
}

// A Difference is a setting, and what happens instead.
type Difference struct{ Setting, Instead string }

// MayUseDatabase0 reports whether the keys may be in database 0 in spite of redis_db. twemproxy sends SELECT before AUTH,
// and goes on when a server that wants a password refuses that. Some builds have this corrected.
func (p *Pool) MayUseDatabase0() bool { return p.Database != 0 && p.Password != "" }

const neverEjects = "a node that fails keeps its slots, and they answer with errors until it is back or replaced"

// instead says what happens in place of each setting that has no effect.
var instead = map[string]string{
	"timeout":              "commands fail once their node has been silent for --redis-timeout",
	"backlog":              "the system's limit applies, which is net.core.somaxconn on Linux",
	"client_connections":   "--proxy-max-clients limits them",
	"tcpkeepalive":         "TCP keepalive is always on",
	"reuseport":            "each proxy needs an address of its own",
	"preconnect":           "the proxy connects to a node with the first command for it",
	"server_connections":   "clients share one connection to each node, and their commands stay in order",
	"auto_eject_hosts":     neverEjects,
	"server_failure_limit": neverEjects,
	"server_retry_timeout": "a node that has failed is tried again after 100ms",
}

func readPool(pool entry) (*Pool, error) {
	settings, err := entriesOf(pool.value)
	if err != nil {
		return nil, err
	}
	p := &Pool{Name: pool.name, Hashing: ring.Twemproxy{Hash: "fnv1a_64", Distribution: ring.Ketama}}
	for _, setting := range settings {
		if setting.name == "servers" {
			err = p.readServers(setting)
		} else {
			err = p.set(setting)
		}
		if err != nil {
			return nil, err
		}
	}
	switch {
	case !p.isRedis:
		return nil, errors.New("it is a memcached pool, since it lacks `redis: true`, and Foreshard serves only Redis and Valkey")
	case p.Listen == "":
		return nil, errors.New("it lacks the setting listen")
	case len(p.Nodes) == 0:
		return nil, errors.New("it has no servers")
	}
	_, err = ring.Space{}.With(ring.Hashing{Twemproxy: &p.Hashing})
	return p, err
}

func (p *Pool) set(e entry) error {
	value := e.value.Value
	switch {
	case e.name == "hash_tag" && e.value.Kind != yaml.ScalarNode:
		return fmt.Errorf(`line %d: hash_tag needs quotes, as in "{}"`, e.line)
	case e.name != "redis_auth" && strings.Contains(value, "redis_auth"): // an error must not quote it
		return fmt.Errorf("line %d: redis_auth needs a line of its own, and a space after its colon", e.line)
	}
	if err := p.setValue(e.name, value); err != nil {
		return fmt.Errorf("line %d: %w", e.line, err)
	}
	if e.value.Kind != yaml.ScalarNode || value == "" && e.name != "redis_auth" {
		return fmt.Errorf("line %d: %s needs one value", e.line, e.name)
	}
	return nil
}

func (p *Pool) setValue(name, value string) (err error) {
	switch name {
	case "listen":
		p.Listen, err = listenAddr(value)
	case "hash":
		p.Hashing.Hash = value
		if !slices.Contains(ring.TwemproxyHashes(), value) {
			return fmt.Errorf("hash %.40q is not one of %s", value, strings.Join(ring.TwemproxyHashes(), ", "))
		}
	case "hash_tag":
		p.Hashing.HashTag = value
		if len(value) != 2 {
			return fmt.Errorf("hash_tag %.40q is not two characters", value)
		}
	case "distribution":
		p.Hashing.Distribution = value
		return checkDistribution(value)
	case "redis":
		p.isRedis = value == "true"
		if !p.isRedis && value != "false" {
			return fmt.Errorf("redis is %.40q, and not true or false", value)
		}
	case "redis_auth":
		p.Password = value
	case "redis_db":
		number, err := strconv.ParseUint(value, 10, 31)
		if err != nil {
			return fmt.Errorf("redis_db %.40q is not the number of a database", value)
		}
		p.Database = int(number)
	default:
		return p.noteDifference(name, value)
	}
	return err
}

func (p *Pool) noteDifference(name, value string) error {
	switch setting := name + ": " + value; {
	case instead[name] == "":
		return fmt.Errorf("%.40q is not a setting of twemproxy 0.5. If your build has it, and it has no bearing on where keys are, take it out of a copy of the file", name)
	case !slices.Contains([]string{"auto_eject_hosts: false", "preconnect: false", "reuseport: false", "tcpkeepalive: true", "server_connections: 1"}, setting):
		p.NotHonored = append(p.NotHonored, Difference{setting, instead[name]})
	}
	return nil
}

func checkDistribution(value string) error {
	switch value {
	case ring.Ketama, ring.Modula:
		return nil
	case "random":
		return errors.New("distribution random sends each command to any server, so no key has a place that Foreshard could keep: only ketama and modula can be adopted")
	}
	return fmt.Errorf("distribution %.40q is not ketama or modula", value)
}

func listenAddr(value string) (string, error) {
	if strings.HasPrefix(value, "/") {
		return value, nil
	}
	host, port := cutLast(value, ":")
	if !isPort(port) {
		return "", fmt.Errorf("listen %.80q is not HOST:PORT, or the absolute path of a Unix socket", value)
	}
	return joinHostPort(host, port), nil
}

// cutLast returns text and nothing if it lacks the separator.
func cutLast(text, separator string) (before, after string) {
	if at := strings.LastIndex(text, separator); at >= 0 {
		return text[:at], text[at+len(separator):]
	}
	return text, ""
}

func isPort(text string) bool {
	number, err := strconv.ParseUint(text, 10, 16)
	return err == nil && number > 0
}

func joinHostPort(host, port string) string { return net.JoinHostPort(strings.Trim(host, "[]"), port) }
