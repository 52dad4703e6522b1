package stage_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"runtime"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func listen(t *testing.T) *stage.Service {
	t.Helper()
	s, err := stage.NewService("127.0.0.1:0", false, stage.APIAccess{}, testenv.Logger(t))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

func get(s *stage.Service, path string) string {
	response, err := http.Get("http://" + s.Addr() + path)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return err.Error()
	}
	return fmt.Sprintf("%d %s", response.StatusCode, bytes.TrimSpace(body))
}

func untilStopped(ctx context.Context) error {
	<-ctx.Done()
	return ctx.Err()
}

func TestProbesAndACleanStop(t *testing.T) {
	s := listen(t)
	ctx, stop := context.WithCancel(t.Context())
	taskStopped := make(chan struct{})
	s.Mux.HandleFunc("/stop", func(w http.ResponseWriter, _ *http.Request) {
		stop()
		for s.Readiness.Err() == nil {
			runtime.Gosched()
		}
		select {
		case <-taskStopped:
			fmt.Fprint(w, "the task stopped under a request")
		default:
			fmt.Fprint(w, "finished")
		}
	})
	done := make(chan error)
	go func() {
		done <- s.Run(ctx, func(ctx context.Context) error {
			defer close(taskStopped)
			return untilStopped(ctx)
		})
	}()

	expect := func(path, want string) {
		t.Helper()
		if got := get(s, path); !strings.Contains(got, want) {
			t.Errorf("GET %s: %q, want %q", path, got, want)
		}
	}
	s.Readiness.Set("reader", errors.New("catching up"))
	expect("/health", "200 ok")
	expect("/ready", "503 reader: catching up")
	s.Readiness.Set("reader", nil)
	expect("/ready", "200 ready")
	expect("/metrics", "go_goroutines")
	expect("/stop", "200 finished")
	if err := <-done; err != nil {
		t.Errorf("a stop gave %v", err)
	}
}

func TestATaskThatEndsStopsTheOthers(t *testing.T) {
	for _, want := range []error{nil, errors.New("broken")} {
		if got := listen(t).Run(t.Context(), untilStopped, func(context.Context) error { return want }); !errors.Is(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
}

func TestOnlyADefaultPortGivesWay(t *testing.T) {
	taken := listen(t).Addr()
	_, err := stage.NewService(taken, false, stage.APIAccess{}, testenv.Logger(t))
	testenv.WantError(t, err, taken)
	other, err := stage.NewService(taken, true, stage.APIAccess{}, testenv.Logger(t))
	if err != nil {
		t.Fatal(err)
	}
	defer other.Close()
	if other.Addr() == taken || !strings.HasPrefix(other.Addr(), "127.0.0.1:") {
		t.Errorf("listening on %s, want another port on loopback", other.Addr())
	}
}
