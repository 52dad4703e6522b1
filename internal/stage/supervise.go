package stage

import (
	"context"
	"time"

	"github.com/foreshard/foreshard/internal/kafka"
)

const restartDelay = 2 * time.Second

// Supervise returns the task of the named stage. In a process that has a proxy, the task starts again after Kafka
// has refused it, even for a reason that only an operator can fix: ending the process would cut off the clients.
func (e Env) Supervise(name string, task Task) Task {
	if !e.HasProxy {
		return task
	}
	return func(ctx context.Context) error {
		for logged := ""; ; {
			err := task(ctx)
			if ctx.Err() != nil || !kafka.Refused(err) {
				return err
			}
			e.Readiness.Set(name, err)
			if err.Error() != logged {
				logged = err.Error()
				e.Log.Error("Kafka refuses the "+name+" stage, which keeps trying; the proxy is not affected", "error", err)
			}
			select {
			case <-ctx.Done():
				return nil
			case <-time.After(restartDelay):
			}
		}
	}
}
