package planner

import (
	"encoding/base64"
	"unicode/utf8"
)

// A KeyName is a key in JSON, which can hold only text.
type KeyName struct {
	// Key need not be safe to print. In JSON, bytes that are not UTF-8 become U+FFFD, and Base64 then has the exact ones.
	Key    string `json:"key"`
	Base64 string `json:"key_base64,omitempty"`
	// Cut is whether the key was truncated.
	Cut bool `json:"cut,omitempty"`
}

// NameOf returns the name for a key's bytes.
func NameOf(key string, cut bool) KeyName {
	name := KeyName{Key: key, Cut: cut}
	if !utf8.ValidString(key) {
		name.Base64 = base64.StdEncoding.EncodeToString([]byte(key))
	}
	return name
}

// Bytes returns the key's exact bytes.
func (n KeyName) Bytes() string {
	if exact, err := base64.StdEncoding.DecodeString(n.Base64); err == nil && len(exact) > 0 {
		return string(exact)
	}
	return n.Key
}
