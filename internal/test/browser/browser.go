// Package browser drives headless Chromium in tests, through the DevTools protocol on a pipe.
// It stands in for chromedp, whose generated bindings take longer to compile than these tests take to run.
package browser

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

// A Browser is one Chromium process. It is safe for concurrent use.
type Browser struct {
	requests *os.File

	mu      sync.Mutex
	sent    int
	waiting map[int]chan message
	// events has the DevTools events of each page's session that checkEvents looks at.
	events map[string][]message
}

type message struct {
	ID      int             `json:"id"`
	Session string          `json:"sessionId"`
	Method  string          `json:"method"`
	Params  json.RawMessage `json:"params"`
	Result  json.RawMessage `json:"result"`
	Error   json.RawMessage `json:"error"`
}

// Start runs Chromium until the test ends, or skips the test without it.
func Start(t testing.TB) *Browser {
	t.Helper()
	// No name resolves, so neither a page nor Chromium's own services can leave this machine.
	cmd := exec.Command(testenv.Program(t, "chromium"), "--headless", "--remote-debugging-pipe", "--user-data-dir="+t.TempDir(),
		"--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", "--no-first-run", "--hide-scrollbars", "--no-proxy-server",
		"--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "about:blank")
	childIn, requests, inErr := os.Pipe()
	responses, childOut, outErr := os.Pipe()
	cmd.ExtraFiles, cmd.SysProcAttr = []*os.File{childIn, childOut}, &syscall.SysProcAttr{Setpgid: true}
	if err := errors.Join(inErr, outErr, cmd.Start(), childIn.Close(), childOut.Close()); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		// Its children would go on writing to the directory while that is removed.
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		_ = cmd.Wait() // it has been killed
		requests.Close()
	})
	b := &Browser{requests: requests, waiting: map[int]chan message{}, events: map[string][]message{}}
	go b.readResponses(responses)
	return b
}

func (b *Browser) readResponses(responses *os.File) {
	defer responses.Close()
	for reader := bufio.NewReader(responses); ; {
		data, err := reader.ReadBytes(0)
		var m message
		if err != nil || json.Unmarshal(data[:len(data)-1], &m) != nil {
			return
		}
		b.mu.Lock()
		if waiter := b.waiting[m.ID]; waiter != nil {
			delete(b.waiting, m.ID)
			waiter <- m
		} else if !strings.HasPrefix(m.Method, "Network.") || m.Method == "Network.requestWillBeSent" {
			b.events[m.Session] = append(b.events[m.Session], m)
		}
		b.mu.Unlock()
	}
}

type object = map[string]any

// call decodes the method's result into result, unless that is nil.
func (b *Browser) call(session, method string, params object, result any) error {
	answer := make(chan message, 1)
	b.mu.Lock()
	b.sent++
	b.waiting[b.sent] = answer
	request := object{"id": b.sent, "method": method, "params": params}
	if session != "" {
		request["sessionId"] = session
	}
	data, err := json.Marshal(request)
	if err == nil {
		_, err = b.requests.Write(append(data, 0))
	}
	b.mu.Unlock()
	if err != nil {
		return fmt.Errorf("%s: %w", method, err)
	}
	select {
	case m := <-answer:
		if m.Error != nil {
			return fmt.Errorf("%s: %s", method, m.Error)
		}
		if result == nil {
			return nil
		}
		return json.Unmarshal(m.Result, result)
	case <-time.After(testenv.WaitTimeout):
		return fmt.Errorf("%s: Chromium has not answered in %s", method, testenv.WaitTimeout)
	}
}
