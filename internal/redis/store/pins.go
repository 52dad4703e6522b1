package store

import "strings"

// A Pin keeps the slots of some keys on their node, because a move would separate keys that must
// stay together. It is stored among the node's tokens.
type Pin struct {
	Keys []string
	// Reason says, for an operator, why the slots cannot move and what to do about it.
	Reason string
}

const pinPrefix = "pin/v1/"

// Pins returns the pins among a node's tokens.
func Pins(tokens []Token) (pins []Pin) {
	for _, token := range tokens {
		if key, found := strings.CutPrefix(token.Name, pinPrefix); found {
			pins = append(pins, Pin{Keys: []string{key}, Reason: token.Value})
		}
	}
	return pins
}
