package release

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

// run runs a command line such as "foreshard status" to its end.
func (b build) run(line string) (string, error) {
	words := strings.Fields(line)
	return output(os.TempDir(), filepath.Join(b.bin, words[0]), words[1:]...)
}

// A daemon is a running program of a build.
type daemon struct {
	*testenv.Process
	t     *testing.T
	build build
	http  string
	// answers has the fields of all the JSON that it, and commands sent to it, have returned.
	answers answers
}

func (b build) start(t *testing.T, line string) *daemon {
	t.Helper()
	d := &daemon{t: t, build: b, http: testenv.FreeAddr(t), answers: answers{}}
	words := strings.Fields(line + " --log-format json --http " + d.http)
	d.Process = testenv.Start(t, filepath.Join(b.bin, words[0]), words[1:]...)
	return d
}

// becomesReady waits until the process is ready or has ended.
func (d *daemon) becomesReady() bool {
	d.t.Helper()
	testenv.Eventually(d.t, func() error {
		if d.Exited() {
			return nil
		}
		_, err := d.get("/ready")
		return err
	})
	return !d.Exited()
}

func (d *daemon) awaitReady() *daemon {
	d.t.Helper()
	if !d.becomesReady() {
		d.t.Fatalf("a program of %s ended while starting", d.build.name)
	}
	return d
}

func (d *daemon) stop() {
	d.t.Helper()
	d.Signal(syscall.SIGTERM)
	if code := d.Wait(); code != 0 {
		d.t.Fatalf("a program of %s has exit status %d after SIGTERM", d.build.name, code)
	}
}

// embeddedBroker returns the address that `foreshard run` has logged for its broker.
func (d *daemon) embeddedBroker() string {
	d.t.Helper()
	for line := range strings.Lines(d.Output()) {
		var entry struct{ Brokers string }
		if json.Unmarshal([]byte(line), &entry) == nil && entry.Brokers != "" {
			return entry.Brokers
		}
	}
	d.t.Fatal("the log names no broker")
	return ""
}

type response struct {
	code   int
	header http.Header
	body   string
}

func (d *daemon) request(method, path, body string) (response, error) {
	request, err := http.NewRequest(method, "http://"+d.http+path, strings.NewReader(body))
	if err != nil {
		return response{}, err
	}
	answer, err := (&http.Client{Timeout: testenv.WaitTimeout}).Do(request)
	if err != nil {
		return response{}, err
	}
	defer answer.Body.Close()
	text, err := io.ReadAll(answer.Body)
	return response{answer.StatusCode, answer.Header, string(text)}, err
}

func (d *daemon) get(path string) (string, error) {
	answer, err := d.request(http.MethodGet, path, "")
	if err == nil && answer.code != http.StatusOK {
		err = fmt.Errorf("%s: status %d: %s", path, answer.code, answer.body)
	}
	return answer.body, err
}

// fetch decodes the answer to a GET.
func fetch[T any](d *daemon, path string) (answer T) {
	d.t.Helper()
	body, err := d.get(path)
	check(d.t, err)
	check(d.t, json.Unmarshal([]byte(body), &answer))
	return answer
}

// try runs an operator's command, such as "node add" with its arguments, against this planner.
func (d *daemon) try(command string, args ...string) (string, error) {
	stdout, err := d.build.run(fmt.Sprintf("foreshard %s %s --json --server %s", command, strings.Join(args, " "), d.http))
	if err == nil {
		err = d.answers.add("foreshard "+command, stdout)
	}
	return stdout, err
}

// do is try for a command that must succeed. It returns the id of the plan that the command printed, if any.
func (d *daemon) do(command string, args ...string) (planID string) {
	d.t.Helper()
	stdout, err := d.try(command, args...)
	if err != nil {
		d.t.Fatal(err, stdout)
	}
	var printed plan
	_ = json.Unmarshal([]byte(stdout), &printed) // not every command prints a plan
	return printed.ID
}

// metric sums the samples of a metric.
func (d *daemon) metric(name string) (sum float64) {
	d.t.Helper()
	scrape, err := d.get("/metrics")
	check(d.t, err)
	if !strings.Contains(scrape, "\n"+name+"{") {
		d.t.Fatalf("%s has no metric %s", d.build.name, name)
	}
	for line := range strings.Lines(scrape) {
		if words := strings.Fields(line); strings.HasPrefix(line, name+"{") {
			value, err := strconv.ParseFloat(words[len(words)-1], 64)
			check(d.t, err)
			sum += value
		}
	}
	return sum
}
