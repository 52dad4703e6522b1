package ingest

import (
	"bytes"
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/klauspost/compress/zstd"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/event/trace"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/stage/stagetest"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
)

func newFleet(t *testing.T) kafka.Config {
	t.Parallel()
	return testenv.Fleet(t, testenv.EmbeddedKafka(t))
}

func storedKeys(t *testing.T, fleet kafka.Config) (keys []string) {
	for e, err := range kafka.ReadEvents(t.Context(), fleet, fleet.Topic(kafka.Access)) {
		keys = append(keys, string(must.Get(e, err).Key))
	}
	return keys
}

func event(n int) string { return fmt.Sprintf(`{"time":%d,"key":"%d","client":%[1]d}`, n, n) }

func TestRawBecomesBatchesAndDeadLetters(t *testing.T) {
	fleet := newFleet(t)
	stagetest.Publish(t, fleet, kafka.Raw,
		&kgo.Record{Partition: 1, Value: []byte(event(1))},
		&kgo.Record{Partition: 1, Value: []byte(`{"time":2}`)},
		&kgo.Record{Partition: 1, Value: []byte(event(3) + "\n" + event(4))},
	)
	env := stagetest.Env(t, fleet)
	stop := stagetest.Run(t, must.Get(New(env, Config{})).Run)
	letter := stagetest.Follow(t, fleet, kafka.DeadLetters)()
	if string(letter.Key) != fleet.Topic(kafka.Raw)+"/1/1" || !bytes.Contains(letter.Headers[0].Value, []byte(`no "key"`)) {
		t.Errorf("the dead letter is %s: %s", letter.Key, letter.Headers)
	}
	testenv.Eventually(t, env.Readiness.Err)
	stop()

	stagetest.Publish(t, fleet, kafka.Raw, &kgo.Record{Partition: 1, Value: []byte(event(5))})
	stagetest.Run(t, must.Get(New(stagetest.Env(t, fleet), Config{})).Run)
	testenv.Eventually(t, func() error {
		if got := storedKeys(t, fleet); !slices.Equal(got, []string{"1", "3", "4", "5"}) {
			return fmt.Errorf("access has the keys %v", got)
		}
		return nil
	})
}

// The client answers such a commit with no error, and winds its offsets back.
func TestATransactionThatARebalanceAbortsIsRepeatedAndCountedOnce(t *testing.T) {
	t.Parallel()
	broker := must.Get(kfake.NewCluster(kfake.NumBrokers(1)))
	t.Cleanup(broker.Close)
	fleet := testenv.Fleet(t, broker.ListenAddrs()[0])
	refusals := broker.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.TxnOffsetCommit}, Err: kerr.RebalanceInProgress, Count: 2})
	stagetest.Publish(t, fleet, kafka.Raw, &kgo.Record{Value: []byte(event(1))}, &kgo.Record{Value: []byte(event(2))})
	s := must.Get(New(stagetest.Env(t, fleet), Config{}))
	stop := stagetest.Run(t, s.Run)
	stagetest.Follow(t, fleet, kafka.Access)()
	stop()
	if got, counted := storedKeys(t, fleet), testutil.ToFloat64(s.metrics.fromRaw); !slices.Equal(got, []string{"1", "2"}) || counted != 2 || refusals.Hits() != 2 {
		t.Errorf("after %d aborts access has the keys %v, and the metric %v events", refusals.Hits(), got, counted)
	}
}

func post(s *Stage, request *http.Request) string {
	mux, response := http.NewServeMux(), httptest.NewRecorder()
	s.Routes(mux)
	mux.ServeHTTP(response, request)
	return fmt.Sprint(response.Code, " ", response.Body)
}

func request(body string, header ...string) *http.Request {
	r := httptest.NewRequest(http.MethodPost, "/v1/events", strings.NewReader(body))
	for pair := range slices.Chunk(header, 2) {
		r.Header.Set(pair[0], pair[1])
	}
	return r
}

func zipped(text string) string {
	var out strings.Builder
	w := gzip.NewWriter(&out)
	must.Get(io.WriteString(w, text))
	must.Get(0, w.Close())
	return out.String()
}

func zstandard(text string) string {
	return string(must.Get(zstd.NewWriter(nil)).EncodeAll([]byte(text), nil))
}

func TestPostedEventsAreStoredBeforeTheAnswer(t *testing.T) {
	fleet := newFleet(t)
	s := must.Get(New(stagetest.Env(t, fleet), Config{}))
	stagetest.Run(t, s.Run)
	batch := must.Get(events.AppendBatch(nil, []events.Event{{Time: time.Unix(4, 0), Key: []byte("4")}}))
	tooLarge := strings.Repeat(" ", maxBodyBytes+1)
	for _, c := range []struct {
		request *http.Request
		want    string
	}{
		{request("[" + event(1) + "," + event(2) + "]"), `200 {"accepted":2}`},
		{request(zipped(event(3)), "Content-Encoding", "gzip"), `200 {"accepted":1}`},
		{request(string(batch)), `200 {"accepted":1}`},
		{request(zstandard(event(5)), "Content-Encoding", "zstd"), `200 {"accepted":1}`},
		{request(zstandard(tooLarge), "Content-Encoding", "zstd"), "413"},
		{request(string(batch[:len(batch)-20])), `400 {"error":"the Arrow data is damaged`},
		{request(event(9) + "\n{"), `400 {"error":"event 2: bad JSON`},
		{request(event(9), "Content-Encoding", "gzip"), "400"},
		{request(event(9), "Content-Encoding", "br"), "415"},
		{request(tooLarge), "413"},
		{request(zipped(tooLarge), "Content-Encoding", "gzip"), "413"},
	} {
		if got := post(s, c.request); !strings.HasPrefix(got, c.want) {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
	if got := storedKeys(t, fleet); !slices.Equal(got, []string{"1", "2", "3", "4", "5"}) {
		t.Errorf("access has the keys %v", got)
	}
}

func TestWhileKafkaIsAwayPostsFillTheBufferAndThenGet429(t *testing.T) {
	t.Parallel()
	s := must.Get(New(stagetest.Env(t, kafka.Config{Brokers: []string{testenv.FreeAddr(t)}}), Config{}))
	stagetest.Run(t, s.Run)
	ctx, giveUp := context.WithCancel(t.Context())
	defer giveUp()
	const fitting = 3
	body, answers := event(1), make(chan string)
	must.Get(0, s.bodyBytes.Acquire(ctx, maxInFlightBytes-int64(fitting*(len(body)+requestOverhead))))
	for range fitting + 1 {
		go func() { answers <- post(s, request(body).WithContext(ctx))[:3] }()
	}
	got := <-answers
	giveUp()
	for range fitting {
		got += " " + <-answers
	}
	if want := "429" + strings.Repeat(" 503", fitting); got != want {
		t.Errorf("the answers are %s, want %s", got, want)
	}
}

func TestWithoutKafkaAPostIsNotAcknowledged(t *testing.T) {
	t.Parallel()
	env := stagetest.Env(t, kafka.Config{Brokers: []string{testenv.FreeAddr(t)}})
	s := must.Get(New(env, Config{}))
	stagetest.Run(t, s.Run)
	impatient, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	if got := post(s, request(event(1)).WithContext(impatient)); !strings.HasPrefix(got, "503") || env.Readiness.Err() == nil {
		t.Errorf("got %q, with readiness %v", got, env.Readiness.Err())
	}
}

func TestNodesAreSampledThroughARestartAndBesideADeadOne(t *testing.T) {
	fleet, node := newFleet(t), testenv.Redis(t)
	env, log := stagetest.Env(t, fleet), controltest.NewLog(t)
	env.Control, env.Nodes = log, must.Get(redisstore.Config{}.Dialer())
	stagetest.Run(t, must.Get(New(env, Config{PollInterval: 20 * time.Millisecond})).Run)
	log.Must(t, control.Create(control.Fleet{ID: "test", Slots: 16384, Nodes: []control.Node{
		{Name: "dead", Addr: testenv.FreeAddr(t)}, {Name: "live", Addr: node.Addr},
	}}))

	records := stagetest.Follow(t, fleet, kafka.Samples)
	next := func() sample.Sample { return must.Get(sample.Decode(records().Value)) }
	first, second := next(), next()
	if first.Node != "live" || first.UsedMemory == 0 || second.Commands <= first.Commands || !second.Time.After(first.Time) {
		t.Fatalf("samples %+v and %+v", first, second)
	}
	redistest.Connect(t, node.Addr).Script("HSET " + store.TokensKey + " " + store.PinAll + " why\nCONFIG SET min-replicas-to-write 1")
	testenv.Eventually(t, func() error {
		if i := next().Inspection; i.Profile.WriteBlock != store.TooFewReplicas || len(i.Pins) != 1 || i.Pins[0].Slots.Len() != 16384 {
			return fmt.Errorf("the inspection is %+v", i)
		}
		return nil
	})
	node.Restart()
	testenv.Eventually(t, func() error {
		if sample := next(); sample.RunID == first.RunID {
			return fmt.Errorf("still the first run: %+v", sample)
		}
		return nil
	})
}

func TestALoadedTraceComesBackRowForRow(t *testing.T) {
	fleet := newFleet(t)
	text := []byte("time,key,count,request\n")
	for n := range 30_000 {
		text = fmt.Appendf(text, "%d,key%d,%d.5,%d\n", 1546300800+n/10, n%100, n%3, n/6)
	}
	text = append(text, "1546300800,back in time,0,\n"...)
	var want, got []events.Event
	for e, err := range (trace.Options{}).Read("-", bytes.NewReader(text)) {
		want = append(want, *must.Get(e, err))
		want[len(want)-1].Key = bytes.Clone(e.Key)
	}

	began := time.Now().Truncate(time.Millisecond)
	loader := must.Get(NewLoader(t.Context(), fleet, func(Loaded) {}))
	defer loader.Close()
	loaded, err := loader.Load(trace.Options{}.Read("-", bytes.NewReader(append(text, "bad,row,1,\n"...))))
	if loaded != (Loaded{Rows: 30_001, Events: 45_000, Unordered: 1}) || err == nil || !strings.Contains(err.Error(), "line 30003") {
		t.Errorf("loaded %+v, %v", loaded, err)
	}
	for e, err := range kafka.ReadEvents(t.Context(), fleet, fleet.Topic(kafka.Access)) {
		got = append(got, *must.Get(e, err))
	}
	if !reflect.DeepEqual(want, got) {
		t.Errorf("%.1000s", cmp.Diff(want, got))
	}
	if record := stagetest.Follow(t, fleet, kafka.Access)(); record.Timestamp.Before(began) {
		t.Errorf("a record is stamped %v, and retention would delete it", record.Timestamp)
	}
}
