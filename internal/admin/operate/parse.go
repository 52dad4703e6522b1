package operate

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/foreshard/foreshard/internal/control"
)

// ParseNode reads NAME=HOST:PORT, which may be followed by attributes, each after a slash:
// a=10.0.0.1:6379/weight=2/zone=east. With Sentinels, a service takes the place of the address, which is then
// left empty: a=mymaster/sentinel=10.0.0.1:26379/sentinel=10.0.0.2:26379.
func ParseNode(text string) (control.Node, error) {
	node, err := ParseNodeOrName(text)
	if err == nil && !node.HasServer() {
		err = fmt.Errorf("%q is not NAME=HOST:PORT", text)
	}
	return node, err
}

// ParseNodeOrName is [ParseNode], but also takes a name without an address.
func ParseNodeOrName(text string) (control.Node, error) {
	if strings.Contains(text, "@") || strings.Contains(text, "://") {
		// It is not quoted, since it may hold a password.
		return control.Node{}, errors.New("a node is NAME=HOST:PORT, and not a URL: the password goes in FORESHARD_REDIS_PASSWORD, and that of Sentinels in FORESHARD_SENTINEL_PASSWORD")
	}
	parts := strings.Split(text, "/")
	name, addr, hasAddr := strings.Cut(parts[0], "=")
	node := control.Node{Name: name, Addr: addr}
	if !hasAddr && strings.Contains(name, ":") { // an address without a name
		return node, fmt.Errorf("%q is not NAME=HOST:PORT", text)
	}
	attributes, sentinels := cutSentinels(parts[1:])
	if len(sentinels) > 0 {
		if _, _, err := net.SplitHostPort(addr); err == nil || addr == "" {
			return node, fmt.Errorf("node %s has Sentinels, so give the name of its service, as in %[1]s=mymaster/sentinel=%s", name, sentinels[0])
		}
		node.Addr, node.Sentinel = "", control.Sentinel{Service: addr, Addrs: strings.Join(sentinels, ",")}
	}
	if err := setAttributes(&node, attributes); err != nil {
		return node, err
	}
	if !hasAddr || len(sentinels) > 0 {
		return node, node.ValidateWithoutAddr()
	}
	return node, node.Validate()
}

// cutSentinels takes the Sentinels out of a node's attributes, and gives each the usual port if it has none.
func cutSentinels(attributes []string) (others, sentinels []string) {
	for _, attribute := range attributes {
		list, isSentinel := strings.CutPrefix(attribute, "sentinel=")
		if !isSentinel {
			others = append(others, attribute)
			continue
		}
		for addr := range strings.SplitSeq(list, ",") {
			addr = strings.TrimSpace(addr)
			if !strings.Contains(addr, ":") {
				addr += ":26379"
			}
			sentinels = append(sentinels, addr)
		}
	}
	slices.Sort(sentinels)
	return others, slices.Compact(sentinels)
}

func setAttributes(node *control.Node, attributes []string) error {
	for _, attribute := range attributes {
		name, value, _ := strings.Cut(attribute, "=")
		var err error
		switch name {
		case "weight":
			node.Weight, err = strconv.ParseFloat(value, 64)
			if node.Weight == 0 {
				err = strconv.ErrRange
			}
		case "zone":
			node.Zone, err = label(value)
		case "rack":
			node.Rack, err = label(value)
		case "requests":
			node.Capacity.Requests, err = strconv.ParseFloat(value, 64)
		case "cpu":
			node.Capacity.CPU, err = strconv.ParseFloat(value, 64)
		case "memory":
			node.Capacity.Memory, err = parseBytes(value)
		case "network":
			node.Capacity.Network, err = parseBandwidth(value)
		case "draining":
			node.Draining, err = strconv.ParseBool(value)
		case "sentinel":
			return fmt.Errorf("`foreshard node replace %s=SERVICE/sentinel=HOST:PORT` gives a node its Sentinels", node.Name)
		default:
			return fmt.Errorf("node %s: %q is not one of weight, zone, rack, requests, cpu, memory, network and draining", node.Name, name)
		}
		if err != nil {
			return fmt.Errorf("node %s: %q is not a value for %s", node.Name, value, name)
		}
	}
	return nil
}

func label(text string) (string, error) {
	if len(text) > 128 || strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return "", strconv.ErrSyntax
	}
	return text, nil
}

// parseBandwidth returns bytes per second. It reads a size, or bits in powers of 1000, as in 500mbit and 10gbps.
func parseBandwidth(text string) (int64, error) {
	text = strings.TrimSuffix(strings.ToLower(text), "/s")
	for prefix, bits := range map[string]float64{"k": 1e3, "m": 1e6, "g": 1e9} {
		for _, unit := range []string{"bit", "bps"} {
			if digits, found := strings.CutSuffix(text, prefix+unit); found {
				return scaleNumber(digits, bits/8)
			}
		}
	}
	return parseBytes(text)
}

// parseBytes reads a size as Redis's configuration does: 512mb and 4gb count in powers of 1024.
func parseBytes(text string) (int64, error) {
	number, scale := strings.ToLower(text), 1.0
	for i, unit := range []string{"kb", "mb", "gb", "tb"} {
		if digits, found := strings.CutSuffix(number, unit); found {
			number, scale = digits, float64(int64(1024)<<(10*i))
			break
		}
	}
	return scaleNumber(number, scale)
}

func scaleNumber(number string, scale float64) (int64, error) {
	size, err := strconv.ParseFloat(number, 64)
	size *= scale
	if err != nil || !(size >= 0 && size < 1<<62) {
		return 0, strconv.ErrSyntax
	}
	return int64(size), nil
}
