package resource

import (
	"testing"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestSetsAsText(t *testing.T) {
	for text, want := range map[string]string{"all": "all", "Memory, cpu,cpu": "cpu,memory", "requests": "requests"} {
		var s Set
		if err := s.UnmarshalText([]byte(text)); err != nil || string(must.Get(s.MarshalText())) != want {
			t.Errorf("%q is %v: %v", text, s, err)
		}
	}
	testenv.WantError(t, new(Set).UnmarshalText([]byte("cpu,disk")), `"disk" is not a resource`)
}

func TestAmountsHaveTheirUnits(t *testing.T) {
	for want, got := range map[string]string{
		"4.31% of a core": CPU.Format(0.0431), "3.81 MiB/s": Network.Format(4e6), "512 B": Memory.Format(512), "1500 accesses/s": Requests.Format(1500.2),
	} {
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
