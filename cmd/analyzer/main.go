// Analyzer is the stage that sums events into windows and finds hot keys.
package main

import (
	"os"

	"github.com/foreshard/foreshard/internal/cli"
)

func main() { os.Exit(cli.StageMain("analyzer")) }
