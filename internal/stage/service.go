package stage

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/sync/errgroup"
)

const (
	// httpShutdownTimeout is how long requests in progress get to finish.
	httpShutdownTimeout = 5 * time.Second
	// stopTimeout is below the 30 seconds after which Kubernetes kills a process.
	stopTimeout = 25 * time.Second
)

// Task is a part of a process. It runs until its context ends, or until it is done or fails.
type Task func(ctx context.Context) error

// Service is a process's HTTP server, and runs the process's tasks beside it.
type Service struct {
	// Mux has /health, /ready and /metrics. Add other routes before Run.
	Mux       *http.ServeMux
	Metrics   *prometheus.Registry
	Readiness *Readiness

	log      *slog.Logger
	listener net.Listener
	scheme   string
	handler  http.Handler
}

// NewService returns a service whose port is open; nothing is answered until Run. With orAnyPort, a port that is taken
// is replaced by a free one, so that several processes can run side by side on their default settings.
func NewService(addr string, orAnyPort bool, access APIAccess, log *slog.Logger) (*Service, error) {
	host, _, err := net.SplitHostPort(addr)
	if err != nil {
		return nil, fmt.Errorf("--http %q is not HOST:PORT", addr)
	}
	resolved, err := net.ResolveTCPAddr("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("--http: %w", err)
	}
	loopback := resolved.IP.IsLoopback()
	secure, err := access.TLS.Load("http")
	if err = cmp.Or(err, access.check(loopback)); err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", resolved.String())
	if orAnyPort && errors.Is(err, syscall.EADDRINUSE) {
		log.Warn("the default HTTP address is taken: using a free port", "default", addr)
		listener, err = net.Listen("tcp", net.JoinHostPort(host, "0"))
	}
	if err != nil {
		return nil, fmt.Errorf("%w: choose another --http address", err)
	}

	s := &Service{Mux: http.NewServeMux(), Metrics: prometheus.NewRegistry(), Readiness: &Readiness{}, log: log, listener: listener, scheme: "http"}
	s.handler = access.guard(s.Mux, loopback)
	if secure != nil {
		s.listener, s.scheme = tls.NewListener(listener, secure), "https"
	}
	s.Metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	s.Mux.Handle("GET /metrics", promhttp.HandlerFor(s.Metrics, promhttp.HandlerOpts{}))
	s.Mux.HandleFunc("GET /health", s.Readiness.serveHealth)
	s.Mux.HandleFunc("GET /ready", s.serveReady)
	return s, nil
}

func (s *Service) serveReady(w http.ResponseWriter, _ *http.Request) {
	if err := s.Readiness.Err(); err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ready")
}

// Addr returns the HOST:PORT that the service listens on.
func (s *Service) Addr() string { return s.listener.Addr().String() }

// Close frees the port of a service that will not be run. After Run it does nothing.
func (s *Service) Close() { s.listener.Close() }

// Run serves HTTP and runs the tasks until ctx ends or one of them returns. Then it lets the requests in
// progress finish, stops the other tasks, and returns the first failure. Being stopped is no failure.
func (s *Service) Run(ctx context.Context, tasks ...Task) error {
	server := &http.Server{
		Handler:           s.handler,
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		ErrorLog:          slog.NewLogLogger(s.log.Handler(), slog.LevelWarn),
	}
	stopping, stop := context.WithCancel(ctx)
	defer stop()
	// The tasks outlive the server, because a request in progress may need them.
	taskCtx, stopTasks := context.WithCancel(context.WithoutCancel(ctx))
	defer stopTasks()

	var group errgroup.Group
	for _, task := range tasks {
		group.Go(func() error {
			defer stop()
			if err := task(taskCtx); taskCtx.Err() == nil || !errors.Is(err, context.Canceled) {
				return err
			}
			return nil
		})
	}
	group.Go(func() error {
		defer stop()
		if err := server.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) {
			return fmt.Errorf("serving HTTP: %w", err)
		}
		return nil
	})
	s.log.Info("serving HTTP", "url", s.scheme+"://"+s.Addr())

	<-stopping.Done()
	s.log.Info("stopping")
	s.Readiness.Set("process", errors.New("stopping"))
	deadline := time.After(stopTimeout)
	shutDownHTTP(server)
	stopTasks()

	stopped := make(chan error, 1)
	go func() { stopped <- group.Wait() }()
	select {
	case err := <-stopped:
		return err
	case <-deadline:
		return fmt.Errorf("not stopped after %s: giving up", stopTimeout)
	}
}

func shutDownHTTP(server *http.Server) {
	ctx, cancel := context.WithTimeout(context.Background(), httpShutdownTimeout)
	defer cancel()
	if server.Shutdown(ctx) != nil {
		server.Close()
	}
}
