package analyzer

import (
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/stage/stagetest"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

type lossyStorage struct{ lostAt time.Time }

func (lossyStorage) Err() error                 { return nil }
func (s lossyStorage) LastEventLoss() time.Time { return s.lostAt }

func TestWindowsInWhichEventsWereRefusedArePartial(t *testing.T) {
	t.Parallel()
	f, storage := newFixture(t, testenv.EmbeddedKafka(t)), lossyStorage{minute(1.5)}
	env := stagetest.Env(t, f.fleet)
	env.Control, env.Storage, env.Now = f.control, storage, func() time.Time { return time.UnixMicro(f.clock.Load()) }
	for n := range 3 {
		f.send(minute(float64(n)+0.5), 8)
	}
	f.setClock(minute(4))
	stagetest.Run(t, must.Get(New(env, Config{Interval: time.Minute})).Run)

	for f.assembler.Checkpoint().Next.Before(minute(3)) {
		record := f.summaries()
		for _, w := range must.Get(f.assembler.Add(record.Offset, must.Get(summary.DecodeReport(record.Value)))) {
			if w.Partial != w.Start.Before(minute(2)) {
				t.Errorf("the window at %s: partial is %t", w.Start, w.Partial)
			}
		}
	}
}

func TestAFailedWriteIsRepeated(t *testing.T) {
	t.Parallel()
	broker := must.Get(kfake.NewCluster(kfake.NumBrokers(1)))
	t.Cleanup(broker.Close)
	f := newFixture(t, broker.ListenAddrs()[0])
	fault := broker.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Produce}, Topic: f.fleet.Topic(kafka.Summaries), Err: kerr.UnknownServerError})
	f.send(minute(0.5), 8)
	f.setClock(minute(2))
	f.startAnalyzer()
	f.expectThrough(minute(1))
	if fault.Hits() == 0 {
		t.Error("no write failed")
	}
}
