package clustermove

import (
	"context"
	"crypto/sha1" //nolint:gosec // the servers name scripts by it
	"crypto/sha256"
	"fmt"

	"github.com/foreshard/foreshard/internal/control"
)

// endedScript returns a script that does nothing, and stands for one run of a move: there, or back.
// A server that has it in its script cache has seen that run end. Unlike a key it belongs to no slot, and no client meets it.
func endedScript(fleet string, m *control.Move) string {
	return fmt.Sprintf("return 0 -- foreshard: move %x has ended", sha256.Sum256(fmt.Append(nil, fleet, m.ID, m.Began.Unix(), m.Switches)))
}

// markEnded tells the primaries. One that refuses only loses a protection against old logs.
func (s *Session) markEnded(ctx context.Context, script string) {
	for _, p := range s.primaries() {
		_, _ = p.Server.Do(ctx, "EVAL", script, "0")
	}
}

// hasEnded reports whether a primary has seen the move end, so that a log which still has it is old.
func (s *Session) hasEnded(ctx context.Context, script string) (bool, error) {
	sha := fmt.Sprintf("%x", sha1.Sum([]byte(script))) //nolint:gosec // as above
	for _, p := range s.primaries() {
		reply, err := p.Server.Do(ctx, "SCRIPT", "EXISTS", sha)
		if err != nil && !refused(err) {
			return false, err
		}
		if err == nil && len(reply.Elements()) == 1 && reply.Elements()[0].Int() == 1 {
			return true, nil
		}
	}
	return false, nil
}
