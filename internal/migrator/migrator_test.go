package migrator

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
)

func TestShadowedReadsAreTheLatestOnes(t *testing.T) {
	testenv.EachBroker(t, func(t *testing.T, addr string) {
		topics := testenv.Fleet(t, addr)
		client, err := topics.Client(kgo.RecordPartitioner(kgo.ManualPartitioner()))
		if err != nil {
			t.Fatal(err)
		}
		defer client.Close()
		access := func(op events.Op, key string) events.Event {
			return events.Event{Time: time.Now(), Key: []byte(key), Op: op}
		}
		for _, batch := range [][]events.Event{
			{access(events.Read, "long ago")},
			{access(events.Read, "earlier")},
			{access(events.Read, "read"), access(events.Write, "written"), access(events.Read, "elsewhere"), access(events.Read, store.MarkerKey)},
		} {
			value, err := events.AppendBatch(nil, batch)
			if err == nil {
				err = kafka.Publish(t.Context(), client, &kgo.Record{Topic: topics.Topic(kafka.Access), Value: value})
			}
			if err != nil {
				t.Fatal(err)
			}
		}
		sample := (&Stage{env: stage.Env{Kafka: topics}}).recentReads(client)
		// A sample that takes too long is empty.
		testenv.Eventually(t, func() error {
			got := sample(t.Context(), func(key string) bool { return key != "elsewhere" })
			slices.Sort(got)
			if !slices.Equal(got, []string{"earlier", "read"}) {
				return fmt.Errorf("the sample is %q", got)
			}
			return nil
		})
	})
}

func TestAJobWaitsOutAGracePeriodWithoutAMirror(t *testing.T) {
	s := &Stage{cfg: Defaults()}
	for _, c := range []struct {
		phase control.Phase
		since time.Duration
		want  bool
	}{{control.Switched, s.cfg.Grace, true}, {control.Switched, s.cfg.Grace + 2*stuckAfter, false}, {control.Cleaning, 0, false}} {
		if got := s.progressing(&control.Move{Phase: c.phase, Since: time.Now().Add(-c.since), Trouble: "something"}); got != c.want {
			t.Errorf("%s for %s: progressing is %v", c.phase, c.since, got)
		}
	}
}

func TestEveryBadSettingIsNamed(t *testing.T) {
	if err := Defaults().Validate(); err != nil {
		t.Fatal(err)
	}
	cfg := Config{}
	cfg.Shadow, cfg.Grace, cfg.KeysPerSecond, cfg.BytesPerSecond = -1, -1, -1, -1
	for flag := range strings.FieldsSeq("shadow grace fence-wait freeze-bytes max-key-bytes moves-per-node keys-per-second bytes-per-second latency-rise") {
		if err := cfg.Validate(); !strings.Contains(fmt.Sprint(err), "--"+flag+" ") {
			t.Errorf("--%s is not named in: %v", flag, err)
		}
	}
}
