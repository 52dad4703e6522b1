// Planner is the stage that forecasts each node's load and plans moves.
package main

import (
	"os"

	"github.com/foreshard/foreshard/internal/cli"
)

func main() { os.Exit(cli.StageMain("planner")) }
