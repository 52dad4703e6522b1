package stage

import (
	"context"
	"errors"
	"log/slog"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/foreshard/foreshard/internal/kafka"
)

func TestOnlyAProcessWithAProxyOutlastsKafkasRefusal(t *testing.T) {
	refusal, badSetting := kafka.SettingsError(kerr.TopicAuthorizationFailed), errors.New("a bad setting")
	for hasProxy, want := range map[bool]error{false: refusal, true: badSetting} {
		env, runs := Env{Log: slog.New(slog.DiscardHandler), Readiness: &Readiness{}, HasProxy: hasProxy}, 0
		err := env.Supervise("stage", func(context.Context) error {
			runs++
			if runs == 1 {
				return refusal
			}
			if reason := env.Readiness.Err(); !errors.Is(reason, refusal) {
				t.Errorf("the readiness is %v", reason)
			}
			return badSetting
		})(t.Context())
		if !errors.Is(err, want) {
			t.Errorf("with a proxy %t: %v, want %v", hasProxy, err, want)
		}
	}
}
