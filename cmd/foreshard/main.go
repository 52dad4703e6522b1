// Foreshard is the operator's command: it runs the pipeline, looks at it, and moves slots.
package main

import (
	"os"

	"github.com/foreshard/foreshard/internal/cli"
)

func main() { os.Exit(cli.Main()) }
