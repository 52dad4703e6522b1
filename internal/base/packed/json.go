package packed

import (
	"encoding/json"
	"errors"
	"fmt"
)

// Versioned is embedded first in a stored form that is a JSON object.
type Versioned struct {
	Version int `json:"version"`
}

func (v Versioned) version() int { return v.Version }

// DecodeJSON reads a stored form that embeds [Versioned], and must have the known version.
func DecodeJSON(data []byte, into interface{ version() int }, known Versioned) error {
	err := json.Unmarshal(data, into)
	// Another version may well have other types, which makes the version the better error.
	var mistyped *json.UnmarshalTypeError
	if (err == nil || errors.As(err, &mistyped)) && into.version() != known.Version {
		return fmt.Errorf("version %d %w: this release reads version %d", into.version(), ErrVersion, known.Version)
	}
	return err
}
