// Table runs the benchmarks, and prints the tables of docs/benchmarks.md. Its arguments choose among the
// suites. It runs in bench/, and copies what the benchmarks say to standard error.
package main

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
)

func main() {
	var names []string
	for _, s := range suites {
		names = append(names, s.name)
	}
	chosen := os.Args[1:]
	if i := slices.IndexFunc(chosen, func(name string) bool { return !slices.Contains(names, name) }); i >= 0 {
		fmt.Fprintf(os.Stderr, "there is no suite %q: choose among %s\n", chosen[i], strings.Join(names, " "))
		os.Exit(2)
	}
	var tables, failed []string
	for _, s := range suites {
		if len(chosen) > 0 && !slices.Contains(chosen, s.name) {
			continue
		}
		measured, err := s.measure()
		if err != nil {
			fmt.Fprintln(os.Stderr, err)
		}
		table, complete := s.table(measured)
		tables = append(tables, table)
		if err != nil || !complete {
			failed = append(failed, s.name)
		}
	}
	fmt.Print(strings.Join(tables, "\n"))
	if len(failed) > 0 {
		fmt.Fprintln(os.Stderr, "these suites failed or lack figures:", strings.Join(failed, " "))
		os.Exit(1)
	}
}

// measure returns no figure of a run that failed, since a benchmark may check its work last.
func (s suite) measure() (figures, error) {
	measured := figures{}
	for _, r := range s.runs {
		var output bytes.Buffer
		command := exec.Command("go", "test", "-run", "^$", "-timeout", "1h", "-bench", r.benchmarks, "-benchtime", r.benchtime)
		command.Dir, command.Stdout, command.Stderr = r.dir, io.MultiWriter(&output, os.Stderr), os.Stderr
		if err := command.Run(); err != nil {
			return measured, fmt.Errorf("%s in %s: %w", command, r.dir, err)
		}
		measured.read(output.String())
	}
	return measured, nil
}
