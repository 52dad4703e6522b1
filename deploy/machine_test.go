package deploy

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// A machine runs containers as processes. Each HOST:PORT in their settings becomes a port on loopback, so
// they find each other only if the settings agree.
type machine struct {
	*testing.T
	hosts []string
	addrs map[string]string
}

func newMachine(t *testing.T, hosts ...string) *machine {
	return &machine{t, hosts, map[string]string{}}
}

func (m *machine) addr(host string, port any) string {
	m.Helper()
	name := fmt.Sprint(host, ":", port)
	if m.addrs[name] == "" {
		if !slices.Contains(m.hosts, host) {
			m.Fatalf("%s is nowhere that a container could reach, or be reached at", name)
		}
		m.addrs[name] = testenv.FreeAddr(m)
	}
	return m.addrs[name]
}

var address = regexp.MustCompile(`([\w.-]*):(\d{4,5})\b`)

// localize rewrites the addresses in a setting of the container with the given host name.
func (m *machine) localize(self, text string) string {
	m.Helper()
	return address.ReplaceAllStringFunc(text, func(found string) string {
		host, port, _ := strings.Cut(found, ":")
		if host == "" || host == "0.0.0.0" {
			host = self
		}
		return m.addr(host, port)
	})
}

// file writes a file for the length of the test, and returns its path.
func (m *machine) file(name, content string) string {
	m.Helper()
	path := filepath.Join(m.TempDir(), name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		m.Fatal(err)
	}
	return path
}

// A container has no variables but its own.
type container struct {
	host    string
	command []string
	env     map[string]string
}

func (m *machine) start(c container) *testenv.Process {
	m.Helper()
	args := []string{"-i"}
	for _, name := range slices.Sorted(maps.Keys(c.env)) {
		args = append(args, name+"="+m.localize(c.host, c.env[name]))
	}
	args = append(args, c.command[0])
	for _, arg := range c.command[1:] {
		args = append(args, m.localize(c.host, arg))
	}
	return testenv.Start(m, "env", args...)
}

// checkVariables fails for a variable that names no flag of the stage, which the stage itself would ignore.
func (m *machine) checkVariables(c container) {
	m.Helper()
	help := func(command ...string) string {
		return string(must.Get(exec.Command(c.command[0], append(command, "--help")...).CombinedOutput()))
	}
	own := help(c.command[1])
	for name := range c.env {
		rest, ours := strings.CutPrefix(name, "FORESHARD_")
		flag := "  --" + strings.ToLower(strings.ReplaceAll(rest, "_", "-"))
		known := regexp.MustCompile(flag + `[ \[]`).MatchString
		if ours && !known(own) && (name != "FORESHARD_TOKEN" || !known(help("status"))) {
			m.Errorf("%s is given %s, and has no such setting", c.host, name)
		}
	}
}

// await waits until a process answers a GET with 200.
func (m *machine) await(p *testenv.Process, url string) {
	m.Helper()
	testenv.Eventually(m, func() error {
		if p.Exited() {
			m.Fatalf("the process behind %s has ended", url)
		}
		_, err := get(url)
		return err
	})
}

func (m *machine) stop(processes ...*testenv.Process) {
	m.Helper()
	for _, p := range processes {
		p.Signal(syscall.SIGTERM)
	}
	for _, p := range processes {
		if status := p.Wait(); status != 0 {
			m.Errorf("exit status %d after SIGTERM: %s", status, p.Output())
		}
	}
}

// operate runs one of the operator's commands.
func (m *machine) operate(planner, token, command string) {
	m.Helper()
	if _, err := m.tryToOperate(planner, token, command); err != nil {
		m.Fatal(err)
	}
}

func (m *machine) tryToOperate(planner, token, command string) (output string, err error) {
	cmd := exec.Command(entrypoint(m.T, "foreshard"), strings.Fields(command)...)
	cmd.Env = []string{"FORESHARD_SERVER=http://" + planner, "FORESHARD_TOKEN=" + token}
	printed, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("foreshard %s: %w\n%s", command, err, printed)
	}
	return string(printed), nil
}

// approveProposal carries out the plan that waits. The planner may replace it between the two commands.
func (m *machine) approveProposal(planner, token string) {
	m.Helper()
	testenv.Eventually(m, func() error {
		var status struct {
			Outlook struct {
				Proposed string `json:"proposed_plan"`
			}
		}
		output, err := m.tryToOperate(planner, token, "status --json")
		if err == nil {
			err = json.Unmarshal([]byte(output), &status)
		}
		if err == nil {
			_, err = m.tryToOperate(planner, token, "approve "+status.Outlook.Proposed)
		}
		return err
	})
}

// checkTokens checks that the APIs ask for tokens. On loopback a stage would also start without them.
func (m *machine) checkTokens(planner, ingest string) {
	m.Helper()
	for _, url := range []string{"http://" + planner + "/v1/pause", "http://" + ingest + "/v1/events"} {
		answer, err := http.Post(url, "application/json", nil)
		if err != nil {
			m.Fatal(err)
		}
		answer.Body.Close()
		if answer.StatusCode != http.StatusUnauthorized {
			m.Errorf("POST %s without a token: %s", url, answer.Status)
		}
	}
}

func get(url string) (string, error) {
	answer, err := (&http.Client{Timeout: testenv.WaitTimeout}).Get(url)
	if err != nil {
		return "", err
	}
	defer answer.Body.Close()
	body, err := io.ReadAll(answer.Body)
	if err == nil && answer.StatusCode != http.StatusOK {
		err = fmt.Errorf("GET %s: %s: %s", url, answer.Status, body)
	}
	return string(body), err
}

// newSecrets returns what the script of that name prints.
func newSecrets() map[string]string {
	secrets := map[string]string{}
	for _, line := range strings.Fields(string(must.Get(exec.Command("./new-secrets").Output()))) {
		name, value, _ := strings.Cut(line, "=")
		secrets[name] = value
	}
	return secrets
}
