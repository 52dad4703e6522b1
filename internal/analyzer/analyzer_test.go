package analyzer

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/test/must"

	"github.com/google/go-cmp/cmp"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/ingest"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/stage/stagetest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

var noon = time.Date(2024, 1, 31, 12, 0, 0, 0, time.UTC)

func minute(n float64) time.Time { return noon.Add(time.Duration(n * float64(time.Minute))) }

// world is a fleet with windows of a minute, whose clock the test sets.
type world struct {
	t         *testing.T
	fleet     kafka.Config
	control   *controltest.Log
	clock     atomic.Int64
	producer  *events.Producer
	assembler *summary.Assembler
	summaries func() *kgo.Record

	// Loads by window and slot: those that were sent, and those that the assembler has delivered.
	want, got map[time.Time]map[ring.Slot]float64
}

func newWorld(t *testing.T, addr string) *world {
	fleet := testenv.Fleet(t, addr)
	w := &world{
		t: t, fleet: fleet, control: controltest.NewLog(t), summaries: stagetest.Follow(t, fleet, kafka.Summaries),
		assembler: summary.NewAssembler(ring.Space{}, time.Minute, summary.Bookmark{}),
		want:      map[time.Time]map[ring.Slot]float64{}, got: map[time.Time]map[ring.Slot]float64{},
	}
	w.newProducer()
	w.setClock(noon)
	return w
}

func (w *world) newProducer() {
	producer := must.Get(events.NewProducer(events.ProducerConfig{Brokers: w.fleet.Brokers, Fleet: w.fleet.Fleet}))
	w.t.Cleanup(func() { _ = producer.Close(w.t.Context()) }) // all was flushed before
	w.producer = producer
}

func (w *world) setClock(now time.Time) { w.clock.Store(now.UnixMicro()) }

func (w *world) startAnalyzer() (s *Stage, stop func()) {
	env := stagetest.Env(w.t, w.fleet)
	env.Control, env.Now = w.control, func() time.Time { return time.UnixMicro(w.clock.Load()) }
	s = must.Get(New(env, Config{Interval: time.Minute}))
	return s, stagetest.Run(w.t, s.Run)
}

func tally(loads map[time.Time]map[ring.Slot]float64, start time.Time, slot ring.Slot, load float64) {
	if loads[start] == nil {
		loads[start] = map[ring.Slot]float64{}
	}
	loads[start][slot] += load
}

func (w *world) expectEvent(e events.Event) {
	tally(w.want, summary.WindowStart(e.Time, time.Minute), ring.Space{}.Slot(e.Key), e.Weight())
}

// send records the traffic of many clients at a time, and then moves the clock there.
func (w *world) send(at time.Time, clients int) {
	random := rand.New(rand.NewPCG(uint64(at.Unix()), 0))
	for range 400 {
		e := events.Event{Time: at, Key: fmt.Append(nil, random.IntN(50)), Count: float64(1 + random.IntN(3)), Client: uint64(1 + random.IntN(clients))}
		w.producer.Record(e)
		w.expectEvent(e)
	}
	must.Get(0, w.producer.Flush(w.t.Context()))
	w.setClock(at)
}

// expectThrough reads summaries until the windows before end are delivered, and holds them to what was sent.
func (w *world) expectThrough(end time.Time) {
	w.t.Helper()
	for w.assembler.Bookmark().Next.Before(end) {
		record := w.summaries()
		for _, window := range must.Get(w.assembler.Add(record.Offset, must.Get(summary.DecodeReport(record.Value)))) {
			for _, slot := range window.Slots {
				tally(w.got, window.Start, slot.Slot, slot.Load)
			}
		}
	}
	if diff := cmp.Diff(w.want, w.got); diff != "" || len(w.want) == 0 {
		w.t.Fatalf("loads differ from the %d windows sent:\n%s", len(w.want), diff)
	}
}

func (w *world) await(what string, want float64, value func() float64) {
	w.t.Helper()
	testenv.Eventually(w.t, func() error {
		if got := value(); got != want {
			return fmt.Errorf("%s: %v, want %v", what, got, want)
		}
		return nil
	})
}

func (w *world) awaitPartitions(s *Stage, want float64) {
	w.t.Helper()
	w.await("partitions", want, func() float64 { return testutil.ToFloat64(s.metrics.partitions) })
}

func TestOnBrokers(t *testing.T) {
	testenv.EachBroker(t, func(t *testing.T, addr string) {
		// These mostly wait, so all run at once, which t.Parallel does not allow on few cores.
		var tests sync.WaitGroup
		defer tests.Wait()
		for name, test := range map[string]func(*world){
			"counts are exact while analyzers and partitions come and go": testRebalances,
			"hot keys do not wait for the window":                         testHotKeys,
			"a backlog is not dropped":                                    testBacklog,
			"an open transaction holds its window open":                   testOpenTransaction,
			"a historical trace is windowed":                              testHistory,
			"what is in no window is accounted for":                       testBadInput,
			"windows wait for events that are still on raw":               testRawBacklog,
			"records that retention took leave partial windows":           testRetention,
			"records too large to unpack are set aside":                   testTooLargeToUnpack,
			"summaries follow the fleet's slots":                          testLargerSpace,
		} {
			tests.Go(func() { t.Run(name, func(t *testing.T) { test(newWorld(t, addr)) }) })
		}
	})
}

func testRebalances(w *world) {
	const clients = 64
	first, stopFirst := w.startAnalyzer()
	w.awaitPartitions(first, 4)
	w.send(minute(0.5), clients)
	w.send(minute(1.1), clients)
	second, stopSecond := w.startAnalyzer()
	w.awaitPartitions(second, 2)
	w.send(minute(1.5), clients)
	stopFirst()
	w.send(minute(2.1), clients)
	w.awaitPartitions(second, 4)
	w.send(minute(2.5), clients)
	stopSecond()

	client := must.Get(w.fleet.Client())
	defer client.Close()
	must.Get(0, must.Get(kadm.NewClient(client).CreatePartitions(w.t.Context(), 2, w.fleet.Topic(kafka.Access))).Error())
	w.await("partitions of the topic", 6, func() float64 {
		spans, _ := kafka.Spans(w.t.Context(), client, w.fleet.Topic(kafka.Access)) // fails until each has a leader
		return float64(len(spans))
	})
	w.newProducer()
	w.send(minute(2.9), clients)
	w.startAnalyzer()
	w.setClock(minute(3.25))
	w.expectThrough(minute(3))
}

func testBacklog(w *world) {
	for n := range 20 {
		w.send(minute(float64(n)/4), 1) // three partitions stay idle
	}
	w.setClock(minute(5.25))
	s, _ := w.startAnalyzer()
	w.expectThrough(minute(5))
	testenv.Eventually(w.t, s.env.Readiness.Err)
}

func testHotKeys(w *world) {
	w.setClock(minute(0.4))
	s, _ := w.startAnalyzer()
	w.awaitPartitions(s, 4)
	w.producer.Record(events.Event{Time: minute(0.4), Key: []byte("\xffhot"), Op: events.Write, Count: 600})
	w.await("events", 600, func() float64 { return testutil.ToFloat64(s.metrics.events) })
	w.setClock(minute(0.5)) // the window is still open
	tick := must.Get(summary.DecodeTick(stagetest.Follow(w.t, w.fleet, kafka.Hot)().Value))
	if len(tick.Keys) != 1 || tick.Keys[0].Name != "\xffhot" || tick.Keys[0].Writes != 100 {
		w.t.Errorf("600 writes in 6 seconds gave %+v", tick)
	}
}

func testOpenTransaction(w *world) {
	client := must.Get(w.fleet.Client(kgo.TransactionalID(w.fleet.Fleet), kgo.DefaultProduceTopic(w.fleet.Topic(kafka.Access))))
	defer client.Close()
	e := events.Event{Time: minute(0.9), Key: []byte("slow")}
	write := func() {
		must.Get(0, client.BeginTransaction())
		must.Get(0, kafka.Publish(w.t.Context(), client, &kgo.Record{Key: e.Key, Value: must.Get(events.AppendBatch(nil, []events.Event{e}))}))
	}
	write()
	must.Get(0, client.EndTransaction(w.t.Context(), kgo.TryAbort))
	write()
	w.expectEvent(e)

	w.setClock(minute(2))
	w.startAnalyzer()
	for range 3 { // the other partitions go past the window
		w.summaries()
	}
	w.summaries = stagetest.Follow(w.t, w.fleet, kafka.Summaries)
	must.Get(0, client.EndTransaction(w.t.Context(), kgo.TryCommit))
	w.expectThrough(minute(1))
}

func (w *world) startIngest() {
	stagetest.Run(w.t, must.Get(ingest.New(stagetest.Env(w.t, w.fleet), ingest.Config{})).Run)
}

// testRawBacklog writes in a transaction, so that raw ends in a marker.
func testRawBacklog(w *world) {
	client := must.Get(w.fleet.Client(kgo.TransactionalID(w.fleet.Fleet), kgo.DefaultProduceTopic(w.fleet.Topic(kafka.Raw))))
	defer client.Close()
	e := events.Event{Time: minute(0.2), Key: []byte("slow")}
	must.Get(0, client.BeginTransaction())
	must.Get(0, kafka.Publish(w.t.Context(), client, &kgo.Record{Value: must.Get(e.MarshalJSON())}))
	w.expectEvent(e)

	s, _ := w.startAnalyzer()
	for _, at := range []float64{0.5, 1.5, 1.6, 1.7} { // another source goes on
		w.send(minute(at), 64)
	}
	w.setClock(minute(2.25))
	w.await("records on raw", 1, func() float64 { return min(1, testutil.ToFloat64(s.metrics.rawWaiting)) })
	w.startIngest()
	must.Get(0, client.EndTransaction(w.t.Context(), kgo.TryCommit))
	w.expectThrough(minute(2))
}

func testRetention(w *world) {
	s, stop := w.startAnalyzer()
	w.send(minute(0.5), 1)
	w.setClock(minute(1.25))
	w.expectThrough(minute(1))
	stop()

	w.send(minute(1.5), 1)
	client := must.Get(w.fleet.Client())
	defer client.Close()
	admin := kadm.NewClient(client)
	must.Get(0, must.Get(admin.DeleteRecords(w.t.Context(), must.Get(admin.ListEndOffsets(w.t.Context(), s.env.Kafka.Topic(kafka.Access))).Offsets())).Error())
	w.setClock(minute(2.25))
	w.startAnalyzer()
	for {
		record := w.summaries()
		if windows := must.Get(w.assembler.Add(record.Offset, must.Get(summary.DecodeReport(record.Value)))); len(windows) > 0 {
			if !windows[0].Partial || !windows[0].Start.Equal(minute(1)) {
				w.t.Errorf("the window whose events were deleted is %+v", windows[0])
			}
			return
		}
	}
}

func testTooLargeToUnpack(w *world) {
	client := must.Get(w.fleet.Client(kafka.ByLane()))
	defer client.Close()
	zeros := make([]byte, 900_000)
	w.fleet.Extra = []kgo.Opt{kgo.MaxDecompressBatchBytes(len(zeros))} // the real limit would only make this slow
	for _, topic := range []kafka.Topic{kafka.Raw, kafka.Access} {
		e := events.Event{Time: minute(0.5), Key: []byte(topic)}
		for _, value := range [][]byte{must.Get(events.AppendBatch(nil, []events.Event{e})), zeros} {
			must.Get(0, kafka.Publish(w.t.Context(), client, &kgo.Record{Topic: w.fleet.Topic(topic), Value: value}))
		}
		w.expectEvent(e)
	}
	w.setClock(minute(1.25))
	w.startIngest()
	w.startAnalyzer()
	w.expectThrough(minute(1))
	letters := stagetest.Follow(w.t, w.fleet, kafka.DeadLetters)
	for range 2 {
		if letter := letters(); !strings.Contains(string(letter.Headers[0].Value), "decompress to over") {
			w.t.Errorf("the dead letter is %s: %s", letter.Key, letter.Headers)
		}
	}
}

func testHistory(w *world) {
	w.setClock(noon.AddDate(5, 0, 0))
	s, _ := w.startAnalyzer()
	w.awaitPartitions(s, 4)
	loader := must.Get(ingest.NewLoader(w.t.Context(), w.fleet, func(ingest.Loaded) {}))
	defer loader.Close()
	must.Get(loader.Load(func(yield func(*events.Event, error) bool) {
		for n := range 20_000 {
			e := events.Event{Time: minute(float64(n) / 100), Key: fmt.Append(nil, n%7)}
			w.expectEvent(e)
			yield(&e, nil)
		}
	}))
	w.expectThrough(minute(200))
}

func testBadInput(w *world) {
	s, _ := w.startAnalyzer()
	w.send(minute(0.5), 1)
	w.setClock(minute(1.25))
	w.expectThrough(minute(1))

	for _, e := range []events.Event{{Time: minute(0.9), Count: 2}, {Time: minute(60), Count: 3}, {Time: minute(1), Slot: 1 << 20, HasSlot: true}} {
		e.Client = 1
		w.producer.Record(e)
	}
	stagetest.Publish(w.t, w.fleet, kafka.Access, &kgo.Record{Partition: 2, Value: []byte("junk")})
	w.send(minute(1.5), 1)
	w.setClock(minute(2.25))
	w.expectThrough(minute(2))

	want := summary.Dropped{Late: 2, Future: 3, BadSlot: 1}
	shown := summary.Dropped{Late: testutil.ToFloat64(s.metrics.late), Future: testutil.ToFloat64(s.metrics.future), BadSlot: testutil.ToFloat64(s.metrics.badSlot)}
	if reported := w.assembler.Dropped(); reported != want || shown != want {
		w.t.Errorf("reported %+v and shown %+v, want %+v", reported, shown, want)
	}
	letter := stagetest.Follow(w.t, w.fleet, kafka.DeadLetters)()
	if string(letter.Value) != "junk" || !strings.Contains(string(letter.Key), "access/2/") || !strings.Contains(string(letter.Headers[0].Value), "not an Arrow") {
		w.t.Errorf("the dead letter is %s: %s, %s", letter.Key, letter.Value, letter.Headers)
	}
}

func testLargerSpace(w *world) {
	space := must.Get(ring.NewSpace(4 * ring.DefaultSlots))
	w.startAnalyzer()
	report := func() summary.Report { return must.Get(summary.DecodeReport(w.summaries().Value)) }
	report()
	w.producer.Record(events.Event{Time: noon, Key: []byte("k")})
	must.Get(0, w.producer.Flush(w.t.Context()))
	w.control.Must(w.t, control.Create(control.Fleet{ID: "test", Slots: space.Len(), Nodes: []control.Node{{Name: "a", Addr: "127.0.0.1:1"}}}))
	for r := report(); ; r = report() {
		if r.Slots == space.Len() {
			w.setClock(minute(2))
		}
		if r.Window != nil {
			if got, want := r.Window.Slots[0].Slot, space.Slot([]byte("k")); got != want {
				w.t.Errorf("the key is in slot %d, want %d", got, want)
			}
			return
		}
	}
}
