// Loadgen sends a Redis endpoint made-up traffic that is skewed and changes with time, so that a trial
// fleet has something to balance. It writes about 20,000 small keys that begin with "loadgen:".
package main

import (
	"context"
	"errors"
	"flag"
	"log/slog"
	"os"
	"os/signal"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/time/rate"
)

const (
	clients     = 8
	reportEvery = 10 * time.Second
)

func main() {
	addr := flag.String("addr", "127.0.0.1:7379", "the proxy's `address`; its password is taken from FORESHARD_PROXY_PASSWORD")
	perSecond := flag.Float64("rate", 1000, "commands in a second, on average")
	period := flag.Duration("period", time.Hour, "the time after which the pattern repeats")
	flag.Parse()
	if !(*perSecond >= 1) || *period < time.Second || flag.NArg() > 0 {
		slog.Error("--rate must be 1 or more and --period 1s or more, and there are no other arguments")
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	client := redis.NewClient(&redis.Options{Addr: *addr, Password: os.Getenv("FORESHARD_PROXY_PASSWORD"), PoolSize: clients, MaxRetries: -1})
	defer client.Close()

	// The burst lets the clients make up for timers that fire late.
	g := &generator{client: client, pace: rate.NewLimiter(rate.Limit(*perSecond), clients+int(*perSecond/50))}
	var running sync.WaitGroup
	for seed := range uint64(clients) {
		running.Go(func() { g.send(ctx, newTraffic(*period, seed), *perSecond) })
	}
	g.report(ctx)
	running.Wait()
}

type generator struct {
	client       *redis.Client
	pace         *rate.Limiter
	sent, failed atomic.Int64
	lastErr      atomic.Pointer[error]
}

func (g *generator) send(ctx context.Context, t *traffic, perSecond float64) {
	for g.pace.Wait(ctx) == nil {
		now := time.Now()
		_, level := t.loads(now)
		g.pace.SetLimit(rate.Limit(perSecond * level))
		err := g.client.Do(ctx, t.command(now)...).Err()
		if err == nil || errors.Is(err, redis.Nil) {
			g.sent.Add(1)
			continue
		}
		g.failed.Add(1)
		g.lastErr.Store(&err)
		select {
		case <-ctx.Done():
		case <-time.After(time.Second):
		}
	}
}

func (g *generator) report(ctx context.Context) {
	for ticks := time.Tick(reportEvery); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		slog.Info("sending", "per_second", g.sent.Swap(0)/int64(reportEvery.Seconds()))
		if lastErr := g.lastErr.Swap(nil); lastErr != nil {
			slog.Warn("commands failed", "count", g.failed.Swap(0), "last", *lastErr)
		}
	}
}
