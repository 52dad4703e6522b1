// Package resource names what a node can run out of, and formats amounts of it.
package resource

import (
	"fmt"
	"slices"
	"strings"
)

// A Kind is one resource.
type Kind string

// The resources, with their units.
const (
	Requests Kind = "requests" // key accesses per second
	CPU      Kind = "cpu"      // cores
	Network  Kind = "network"  // bytes per second, in and out together
	Memory   Kind = "memory"   // bytes
	// Writes is in bytes written per second. It counts on a cache that evicts, whose memory is always
	// full, and wherever it is a large part of the network's traffic.
	Writes Kind = "writes"
)

// All returns every resource.
func All() Set { return Set{Requests, CPU, Network, Memory, Writes} }

// Title returns the resource's name as a sentence has it.
func (k Kind) Title() string {
	switch k {
	case CPU:
		return "CPU"
	case Network:
		return "network traffic"
	case Writes:
		return "bytes written"
	}
	return string(k)
}

// Format returns an amount of the resource with its unit.
func (k Kind) Format(amount float64) string {
	switch k {
	case CPU:
		return fmt.Sprintf("%s%% of a core", threeDigits(100*amount))
	case Network, Writes:
		return Bytes(amount) + "/s"
	case Memory:
		return Bytes(amount)
	}
	return threeDigits(amount) + " accesses/s"
}

// Bytes formats a number of bytes in binary units.
func Bytes(n float64) string {
	units := []string{"B", "KiB", "MiB", "GiB", "TiB", "PiB"}
	for n >= 1024 && len(units) > 1 {
		n, units = n/1024, units[1:]
	}
	return threeDigits(n) + " " + units[0]
}

func threeDigits(n float64) string {
	if n >= 100 || n < 0.001 {
		return fmt.Sprintf("%.0f", n)
	}
	return fmt.Sprintf("%.3g", n)
}

// A Set is some resources. As text it is their names with commas between, or "all".
type Set []Kind

// Has reports whether the set holds a resource.
func (s Set) Has(k Kind) bool { return slices.Contains(s, k) }

// MarshalText implements [encoding.TextMarshaler].
func (s Set) MarshalText() ([]byte, error) {
	if slices.Equal(s, All()) {
		return []byte("all"), nil
	}
	names := make([]string, len(s))
	for i, k := range s {
		names[i] = string(k)
	}
	return []byte(strings.Join(names, ",")), nil
}

// UnmarshalText implements [encoding.TextUnmarshaler].
func (s *Set) UnmarshalText(text []byte) error {
	var named Set
	for name := range strings.SplitSeq(strings.ToLower(string(text)), ",") {
		switch k := Kind(strings.TrimSpace(name)); {
		case k == "all":
			named = All()
		case All().Has(k):
			named = append(named, k)
		default:
			return fmt.Errorf("%q is not a resource: use all, or some of requests, cpu, network, memory and writes", name)
		}
	}
	*s = slices.DeleteFunc(All(), func(k Kind) bool { return !named.Has(k) })
	return nil
}
