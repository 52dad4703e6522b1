package kafka

import (
	"errors"
	"fmt"

	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

// Redaction keeps key names out of the fleet's topics, if it has a secret.
type Redaction struct {
	Secret string
	// Redactor is nil until it has been made from the secret.
	Redactor *events.Redactor
}

// Flags binds the secret to a flag.
func (r *Redaction) Flags(flags *pflag.FlagSet) {
	flags.StringVar(&r.Secret, "redact-secret", "",
		"replace key names by hashes made with this `secret` before they reach Kafka; prefer FORESHARD_REDACT_SECRET, which ps does not show")
}

// Init makes the Redactor from the secret, for a fleet with the given slots.
func (r *Redaction) Init(space ring.Space) (err error) {
	if r.Secret == "" {
		return errors.New("there is no secret: set FORESHARD_REDACT_SECRET")
	}
	r.Redactor, err = events.NewRedactor(r.Secret, space)
	if err != nil {
		return fmt.Errorf("--redact-secret: %w", err)
	}
	return nil
}

// Name returns a key's name as it appears in the topics: redacted, if there is a Redactor.
func (r Redaction) Name(key string) string {
	return string(r.Redactor.Redact(events.Event{Key: []byte(key)}, nil).Key)
}
