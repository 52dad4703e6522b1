package clustermove

import "testing"

func TestSameValue(t *testing.T) {
	const trailer, otherTrailer = "\x0a\x00checksum", "\x0c\x00CHECKSUM"
	for _, c := range []struct {
		name, a, b string
		same       bool
	}{
		{"another version of the format", "\x00\x01a", "\x00\x01a", true},
		{"another string", "\x00\x01a", "\x00\x01b", false},
		{"a set in another order", "\x02\x02\x01a\xc1\x01\x02", "\x02\x02\xc1\x01\x02\x01a", true},
		{"a hash in another order", "\x04\x02\x01a\x01x\x01b\x01y", "\x04\x02\x01b\x01y\x01a\x01x", true},
		{"a hash with its values swapped", "\x04\x02\x01a\x01x\x01b\x01y", "\x04\x02\x01a\x01y\x01b\x01x", false},
		{"a list in another order", "\x01\x02\x01a\x01b", "\x01\x02\x01b\x01a", false},
		{"sets that are cut short", "\x02\x02\x01a\x09b", "\x02\x02\x09b\x01a", false},
	} {
		if sameValue(c.a+trailer, c.b+otherTrailer) != c.same {
			t.Errorf("%s: want %t", c.name, c.same)
		}
	}
}
