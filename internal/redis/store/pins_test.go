package store

import (
	"strings"
	"testing"
)

func TestAScriptsPinAdvisesAPrefixFirst(t *testing.T) {
	reason := Pins([]Token{{Name: PinPrefix + "dramatiq", Value: CauseScript + "ab12" + RoutingKey}})[0].Reason
	if first, _, _ := strings.Cut(reason, "{hash tag}"); !strings.Contains(first, "`foreshard colocate add PREFIX`") {
		t.Error(reason)
	}
}
