// Ingest is the stage that brings events in, from the raw topic, HTTP and trace files, and samples the nodes.
package main

import (
	"os"

	"github.com/foreshard/foreshard/internal/cli"
)

func main() { os.Exit(cli.StageMain("ingest")) }
