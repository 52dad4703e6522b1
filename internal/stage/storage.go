package stage

import (
	"context"
	"time"
)

const storageCheckEvery = 250 * time.Millisecond

// Storage is the disk of a broker that runs in this process.
type Storage interface {
	// Err says why the broker refuses events, or is nil. It names the directory and the cause.
	Err() error
	// LastEventLoss returns the last time at which events may have been lost for want of a disk, or zero.
	LastEventLoss() time.Time
}

// StorageErr says why the embedded broker refuses events. It is nil if the broker takes them, or there is none.
func (e Env) StorageErr() error {
	if e.Storage == nil {
		return nil
	}
	return e.Storage.Err()
}

// WatchStorage is a [Task] that reports [Env.StorageErr] in the log and in the process's readiness.
func (e Env) WatchStorage(ctx context.Context) error {
	tick := time.NewTicker(storageCheckEvery)
	defer tick.Stop()
	for logged := ""; ; {
		err := e.StorageErr()
		e.Readiness.Set("disk", err)
		switch {
		case err != nil && err.Error() != logged:
			logged = err.Error()
			e.Log.Error(logged)
		case err == nil && logged != "":
			logged = ""
			e.Log.Info("the data directory takes writes again")
		}
		select {
		case <-ctx.Done():
			return nil
		case <-tick.C:
		}
	}
}
