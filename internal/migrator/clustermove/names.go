package clustermove

import (
	"crypto/sha256"
	"fmt"
	"strconv"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	// namePrefix is what every release looks for, to close the connections of its fleet's lost claims.
	namePrefix = store.ClientPrefix + "-move/v1/"
	// lockSuffix ends the name of a connection to a primary whose slots the mover may change.
	lockSuffix = "/lock"
)

// A mover is one claim of one migrator, as the names of its connections give it:
// foreshard-move/v1/FLEET/CLAIM/MOVE/PROCESS. Those of the first release end after CLAIM.
type mover struct {
	fleet string
	claim int64
	move  string
	// process tells apart the migrators of two copies of a log, in which all the rest can be equal.
	process string
}

func newMover(fleet string, claim int64, move, migrator string) mover {
	sum := sha256.Sum256([]byte(migrator))
	return mover{fleet, claim, move, fmt.Sprintf("%x", sum[:8])}
}

func (m mover) String() string {
	return fmt.Sprintf("%s%s/%d/%s/%s", namePrefix, m.fleet, m.claim, m.move, m.process)
}

// takesLocks is false for the first release, which may be working on any server that it is connected to.
func (m mover) takesLocks() bool { return m.process != "" }

// parseMover reads a connection's name. Other clients are not found.
func parseMover(name string) (m mover, locks, found bool) {
	name, found = strings.CutPrefix(name, namePrefix)
	name, locks = strings.CutSuffix(name, lockSuffix)
	parts := append(strings.Split(name, "/"), "", "", "")
	claim, err := strconv.ParseInt(parts[1], 10, 64)
	return mover{parts[0], claim, parts[2], parts[3]}, locks, found && err == nil
}
