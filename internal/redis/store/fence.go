package store

import (
	"context"
	"fmt"
	"strconv"
	"strings"
)

// Fences keep stale migrators and routers away from a node. They work on a full node too.
type Fences interface {
	// Grant puts a token on the node, in place of any other of the same name.
	Grant(ctx context.Context, token Token) error
	// Revoke removes a token, unless another has taken its place.
	Revoke(ctx context.Context, token Token) error
	// SwapToken gives a token the next value if it still has the one seen, or is missing and that is empty. It reports whether it did.
	SwapToken(ctx context.Context, seen Token, next string) (bool, error)
	// Tokens returns the tokens on the node.
	Tokens(ctx context.Context) ([]Token, error)

	// Marker returns the node's marker.
	Marker(ctx context.Context) (Marker, error)
	// SwapMarker sets the marker's value if it is still seen, and reports whether it did. An empty value removes it.
	SwapMarker(ctx context.Context, seen, next string) (bool, error)
	// Clients returns the node's named connections.
	Clients(ctx context.Context) ([]Client, error)
	// Kill closes a connection. No command of it runs afterwards.
	Kill(ctx context.Context, id int64) error
}

// A Token lets its holder read and write on a node for as long as the node holds it too.
type Token struct {
	Name, Value string
}

// MoveToken returns the token of a claim on a move.
func MoveToken(fleetID, move string, claim int64) Token {
	return Token{Name: tokenPrefix(fleetID) + move, Value: strconv.FormatInt(claim, 10)}
}

// Seal returns the token that a migrator gives both nodes of a move last thing before its nth
// switch. A node that has it has all that came before, even after a restart from disk or the
// promotion of a replica.
func Seal(fleetID, move string, claim int64, n int) Token {
	return Token{Name: fmt.Sprintf("%s%s/seal/%d/%d", tokenPrefix(fleetID), move, claim, n), Value: sealValue}
}

const sealValue = "sealed"

// IsSeal reports whether the token is a [Seal].
func (t Token) IsSeal() bool { return t.Value == sealValue }

// Move returns the move that one of the fleet's tokens or seals is for.
func (t Token) Move(fleetID string) (move string, ours bool) {
	rest, ours := strings.CutPrefix(t.Name, tokenPrefix(fleetID))
	move, _, _ = strings.Cut(rest, "/")
	return move, ours
}

// IsClaim reports whether the token is one that lets its holder read and write, in whichever fleet.
func (t Token) IsClaim() bool { return strings.HasPrefix(t.Name, anyTokenPrefix) && !t.IsSeal() }

const anyTokenPrefix = "v1/"

func tokenPrefix(fleetID string) string { return anyTokenPrefix + fleetID + "/" }

// A Client is a connection that a node has.
type Client struct {
	ID   int64
	Name string
	Addr string
	// Buffered is how many bytes the node holds because the client does not read.
	Buffered int64
}

// The keys in which a node keeps its marker, and the hash of its tokens.
const (
	MarkerKey = OwnPrefix + "marker"
	TokensKey = OwnPrefix + "tokens"
)

// A Marker tells a router that connects to a node which epoch it must have applied. It is read together with the
// node's tokens, among which are its seals and its ownership record.
type Marker struct {
	// Value is what is stored, or empty.
	Value string
	// RunID is that of the node as it runs now.
	RunID string
	// Tokens are those that the node held when the marker was read.
	Tokens []Token
	// Evictable is [EvictsAny] if the node may evict its marker and its tokens. Evicted counts the keys that it has evicted.
	Evictable Evictable
	Evicted   int64
	// Announced is set if the server is not the one that was dialed, but the successor that Sentinel has announced.
	Announced bool
}

// Token returns the token of this name. Its value is empty if the node has none.
func (m Marker) Token(name string) Token {
	for _, token := range m.Tokens {
		if token.Name == name {
			return token
		}
	}
	return Token{Name: name}
}

// Epoch returns the marker's epoch. It is known only if the marker was written for this fleet
// during this run of the node: one that came back from a disk or a primary may be too low.
func (m Marker) Epoch(fleetID string) (epoch int64, known bool) {
	return epochAfter(m.prefix(fleetID), m.Value)
}

// Written returns the fleet and the epoch that the marker was written for, in whichever run of the node. The id is empty if there is none.
func (m Marker) Written() (fleetID string, epoch int64) {
	parts := strings.Split(m.Value, "/")
	if len(parts) != 4 || parts[0] != "v1" {
		return "", 0
	}
	epoch, _ = strconv.ParseInt(parts[3], 10, 64) // one that cannot be read says nothing
	return parts[1], epoch
}

// At returns the value that sets the marker to epoch.
func (m Marker) At(fleetID string, epoch int64) string {
	return m.prefix(fleetID) + strconv.FormatInt(epoch, 10)
}

func (m Marker) prefix(fleetID string) string { return fmt.Sprintf("v1/%s/%s/", fleetID, m.RunID) }

// RouterName returns the name of a connection on which every command from here on was routed
// at epoch or later.
func RouterName(fleetID string, epoch int64) string {
	return routerPrefix(fleetID) + strconv.FormatInt(epoch, 10)
}

// RouterEpoch returns the epoch in the client's name, if the client is a router of the fleet.
func (c Client) RouterEpoch(fleetID string) (epoch int64, isRouter bool) {
	return epochAfter(routerPrefix(fleetID), c.Name)
}

// RouterFleet returns the id of the fleet whose router the client is, or "".
func (c Client) RouterFleet() string {
	rest, isRouter := strings.CutPrefix(c.Name, anyRouterPrefix)
	if !isRouter {
		return ""
	}
	fleetID, _, _ := strings.Cut(rest, "/")
	return fleetID
}

const anyRouterPrefix = "foreshard-router/v1/"

func routerPrefix(fleetID string) string { return anyRouterPrefix + fleetID + "/" }

func epochAfter(prefix, text string) (int64, bool) {
	digits, found := strings.CutPrefix(text, prefix)
	epoch, err := strconv.ParseInt(digits, 10, 64)
	return epoch, found && err == nil
}
