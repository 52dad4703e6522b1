// Migrator is the stage that carries out moves.
package main

import (
	"os"

	"github.com/foreshard/foreshard/internal/cli"
)

func main() { os.Exit(cli.StageMain("migrator")) }
