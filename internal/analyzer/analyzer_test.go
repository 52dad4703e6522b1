package analyzer

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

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
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

var noon = time.Date(2024, 1, 31, 12, 0, 0, 0, time.UTC)

func minute(n float64) time.Time { return noon.Add(time.Duration(n * float64(time.Minute))) }

// fixture is a fleet with windows of a minute, whose clock the test sets.
type fixture struct {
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

func newFixture(t *testing.T, addr string) *fixture {
	fleet := testenv.Fleet(t, addr)
	f := &fixture{
		t: t, fleet: fleet, control: controltest.NewLog(t), summaries: stagetest.Follow(t, fleet, kafka.Summaries),
		assembler: summary.NewAssembler(ring.Space{}, time.Minute, summary.AssemblerCheckpoint{}),
		want:      map[time.Time]map[ring.Slot]float64{}, got: map[time.Time]map[ring.Slot]float64{},
	}
	f.newProducer()
	f.setClock(noon)
	return f
}

func (f *fixture) newProducer() {
	producer := must.Get(events.NewProducer(events.ProducerConfig{Brokers: f.fleet.Brokers, Fleet: f.fleet.Fleet}))
	f.t.Cleanup(func() { _ = producer.Close(f.t.Context()) }) // all was flushed before
	f.producer = producer
}

func (f *fixture) setClock(now time.Time) { f.clock.Store(now.UnixMicro()) }

func (f *fixture) startAnalyzer() (s *Stage, stop func()) {
	env := stagetest.Env(f.t, f.fleet)
	env.Control, env.Now = f.control, func() time.Time { return time.UnixMicro(f.clock.Load()) }
	s = must.Get(New(env, Config{Interval: time.Minute}))
	return s, stagetest.Run(f.t, s.Run)
}

func addLoad(loads map[time.Time]map[ring.Slot]float64, start time.Time, slot ring.Slot, load float64) {
	if loads[start] == nil {
		loads[start] = map[ring.Slot]float64{}
	}
	loads[start][slot] += load
}

func (f *fixture) expectEvent(e events.Event) {
	addLoad(f.want, summary.WindowStart(e.Time, time.Minute), ring.Space{}.Slot(e.Key), e.Weight())
}

// send records the traffic of many clients at a time, and then moves the clock there.
func (f *fixture) send(at time.Time, clients int) {
	random := rand.New(rand.NewPCG(uint64(at.Unix()), 0))
	for range 400 {
		e := events.Event{Time: at, Key: fmt.Append(nil, random.IntN(50)), Count: float64(1 + random.IntN(3)), Client: uint64(1 + random.IntN(clients))}
		f.producer.Record(e)
		f.expectEvent(e)
	}
	must.Get(0, f.producer.Flush(f.t.Context()))
	f.setClock(at)
}

// expectThrough reads summaries until the windows before end are delivered, and holds them to what was sent.
func (f *fixture) expectThrough(end time.Time) {
	f.t.Helper()
	for f.assembler.Checkpoint().Next.Before(end) {
		record := f.summaries()
		for _, window := range must.Get(f.assembler.Add(record.Offset, must.Get(summary.DecodeReport(record.Value)))) {
			for _, slot := range window.Slots {
				addLoad(f.got, window.Start, slot.Slot, slot.Load)
			}
		}
	}
	if diff := cmp.Diff(f.want, f.got); diff != "" || len(f.want) == 0 {
		f.t.Fatalf("loads differ from the %d windows sent:\n%s", len(f.want), diff)
	}
}

func (f *fixture) await(what string, want float64, value func() float64) {
	f.t.Helper()
	testenv.Eventually(f.t, func() error {
		if got := value(); got != want {
			return fmt.Errorf("%s: %v, want %v", what, got, want)
		}
		return nil
	})
}

func (f *fixture) awaitPartitions(s *Stage, want float64) {
	f.t.Helper()
	f.await("partitions", want, func() float64 { return testutil.ToFloat64(s.metrics.partitions) })
}

func TestOnBrokers(t *testing.T) {
	testenv.EachBroker(t, func(t *testing.T, addr string) {
		// These mostly wait, so all run at once, which t.Parallel does not allow on few cores.
		var tests sync.WaitGroup
		defer tests.Wait()
		for name, test := range map[string]func(*fixture){
			"counts are exact while analyzers and partitions come and go": testRebalances,
			"hot keys do not wait for the window":                         testHotKeys,
			"a backlog is not dropped":                                    testBacklog,
			"an open transaction holds its window open":                   testOpenTransaction,
			"a historical trace is windowed":                              testHistory,
			"what is in no window is accounted for":                       testBadInput,
			"windows wait for events that are still on raw":               testRawBacklog,
			"records that retention took leave partial windows":           testRetention,
			"records too large to unpack are dead letters":                testTooLargeToUnpack,
			"summaries follow the fleet's slots":                          testLargerSpace,
		} {
			tests.Go(func() { t.Run(name, func(t *testing.T) { test(newFixture(t, addr)) }) })
		}
	})
}

func testRebalances(f *fixture) {
	const clients = 64
	first, stopFirst := f.startAnalyzer()
	f.awaitPartitions(first, 4)
	f.send(minute(0.5), clients)
	f.send(minute(1.1), clients)
	second, stopSecond := f.startAnalyzer()
	f.awaitPartitions(second, 2)
	f.send(minute(1.5), clients)
	stopFirst()
	f.send(minute(2.1), clients)
	f.awaitPartitions(second, 4)
	f.send(minute(2.5), clients)
	stopSecond()

	client := must.Get(f.fleet.Client())
	defer client.Close()
	must.Get(0, must.Get(kadm.NewClient(client).CreatePartitions(f.t.Context(), 2, f.fleet.Topic(kafka.Access))).Error())
	f.await("partitions of the topic", 6, func() float64 {
		spans, _ := kafka.Spans(f.t.Context(), client, f.fleet.Topic(kafka.Access)) // fails until each has a leader
		return float64(len(spans))
	})
	f.newProducer()
	f.send(minute(2.9), clients)
	f.startAnalyzer()
	f.setClock(minute(3.25))
	f.expectThrough(minute(3))
}

func testBacklog(f *fixture) {
	for n := range 20 {
		f.send(minute(float64(n)/4), 1) // three partitions stay idle
	}
	f.setClock(minute(5.25))
	s, _ := f.startAnalyzer()
	f.expectThrough(minute(5))
	testenv.Eventually(f.t, s.env.Readiness.Err)
}

func testHotKeys(f *fixture) {
	f.setClock(minute(0.4))
	s, _ := f.startAnalyzer()
	f.awaitPartitions(s, 4)
	f.producer.Record(events.Event{Time: minute(0.4), Key: []byte("\xffhot"), Op: events.Write, Count: 600})
	f.await("events", 600, func() float64 { return testutil.ToFloat64(s.metrics.events) })
	f.setClock(minute(0.5)) // the window is still open
	tick := must.Get(summary.DecodeTick(stagetest.Follow(f.t, f.fleet, kafka.Hot)().Value))
	if len(tick.Keys) != 1 || tick.Keys[0].Name != "\xffhot" || tick.Keys[0].Writes != 100 {
		f.t.Errorf("600 writes in 6 seconds gave %+v", tick)
	}
}

func testOpenTransaction(f *fixture) {
	client := must.Get(f.fleet.Client(kgo.TransactionalID(f.fleet.Fleet), kgo.DefaultProduceTopic(f.fleet.Topic(kafka.Access))))
	defer client.Close()
	e := events.Event{Time: minute(0.9), Key: []byte("slow")}
	write := func() {
		must.Get(0, client.BeginTransaction())
		must.Get(0, kafka.Publish(f.t.Context(), client, &kgo.Record{Key: e.Key, Value: must.Get(events.AppendBatch(nil, []events.Event{e}))}))
	}
	write()
	must.Get(0, client.EndTransaction(f.t.Context(), kgo.TryAbort))
	write()
	f.expectEvent(e)

	f.setClock(minute(2))
	f.startAnalyzer()
	for range 3 { // the other partitions go past the window
		f.summaries()
	}
	f.summaries = stagetest.Follow(f.t, f.fleet, kafka.Summaries)
	must.Get(0, client.EndTransaction(f.t.Context(), kgo.TryCommit))
	f.expectThrough(minute(1))
}

func (f *fixture) startIngest() {
	stagetest.Run(f.t, must.Get(ingest.New(stagetest.Env(f.t, f.fleet), ingest.Config{})).Run)
}

// testRawBacklog writes in a transaction, so that raw ends in a marker.
func testRawBacklog(f *fixture) {
	client := must.Get(f.fleet.Client(kgo.TransactionalID(f.fleet.Fleet), kgo.DefaultProduceTopic(f.fleet.Topic(kafka.Raw))))
	defer client.Close()
	e := events.Event{Time: minute(0.2), Key: []byte("slow")}
	must.Get(0, client.BeginTransaction())
	must.Get(0, kafka.Publish(f.t.Context(), client, &kgo.Record{Value: must.Get(e.MarshalJSON())}))
	f.expectEvent(e)

	s, _ := f.startAnalyzer()
	for _, at := range []float64{0.5, 1.5, 1.6, 1.7} { // another source goes on
		f.send(minute(at), 64)
	}
	f.setClock(minute(2.25))
	f.await("records on raw", 1, func() float64 { return min(1, testutil.ToFloat64(s.metrics.rawWaiting)) })
	f.startIngest()
	must.Get(0, client.EndTransaction(f.t.Context(), kgo.TryCommit))
	f.expectThrough(minute(2))
}

func testRetention(f *fixture) {
	s, stop := f.startAnalyzer()
	f.send(minute(0.5), 1)
	f.setClock(minute(1.25))
	f.expectThrough(minute(1))
	stop()

	f.send(minute(1.5), 1)
	client := must.Get(f.fleet.Client())
	defer client.Close()
	admin := kadm.NewClient(client)
	must.Get(0, must.Get(admin.DeleteRecords(f.t.Context(), must.Get(admin.ListEndOffsets(f.t.Context(), s.env.Kafka.Topic(kafka.Access))).Offsets())).Error())
	f.setClock(minute(2.25))
	f.startAnalyzer()
	for {
		record := f.summaries()
		if windows := must.Get(f.assembler.Add(record.Offset, must.Get(summary.DecodeReport(record.Value)))); len(windows) > 0 {
			if !windows[0].Partial || !windows[0].Start.Equal(minute(1)) {
				f.t.Errorf("the window whose events were deleted is %+v", windows[0])
			}
			return
		}
	}
}

func testTooLargeToUnpack(f *fixture) {
	client := must.Get(f.fleet.Client(kafka.ByPartition()))
	defer client.Close()
	zeros := make([]byte, 900_000)
	f.fleet.Extra = []kgo.Opt{kgo.MaxDecompressBatchBytes(len(zeros))} // the real limit would only make this slow
	for _, topic := range []kafka.Topic{kafka.Raw, kafka.Access} {
		e := events.Event{Time: minute(0.5), Key: []byte(topic)}
		for _, value := range [][]byte{must.Get(events.AppendBatch(nil, []events.Event{e})), zeros} {
			must.Get(0, kafka.Publish(f.t.Context(), client, &kgo.Record{Topic: f.fleet.Topic(topic), Value: value}))
		}
		f.expectEvent(e)
	}
	f.setClock(minute(1.25))
	f.startIngest()
	f.startAnalyzer()
	f.expectThrough(minute(1))
	letters := stagetest.Follow(f.t, f.fleet, kafka.DeadLetters)
	for range 2 {
		if letter := letters(); !strings.Contains(string(letter.Headers[0].Value), "decompress to over") {
			f.t.Errorf("the dead letter is %s: %s", letter.Key, letter.Headers)
		}
	}
}

func testHistory(f *fixture) {
	f.setClock(noon.AddDate(5, 0, 0))
	s, _ := f.startAnalyzer()
	f.awaitPartitions(s, 4)
	loader := must.Get(ingest.NewLoader(f.t.Context(), f.fleet, func(ingest.Loaded) {}))
	defer loader.Close()
	must.Get(loader.Load(func(yield func(*events.Event, error) bool) {
		for n := range 20_000 {
			e := events.Event{Time: minute(float64(n) / 100), Key: fmt.Append(nil, n%7)}
			f.expectEvent(e)
			yield(&e, nil)
		}
	}))
	f.expectThrough(minute(200))
}

func testBadInput(f *fixture) {
	s, _ := f.startAnalyzer()
	f.send(minute(0.5), 1)
	f.setClock(minute(1.25))
	f.expectThrough(minute(1))

	for _, e := range []events.Event{{Time: minute(0.9), Count: 2}, {Time: minute(60), Count: 3}, {Time: minute(1), Slot: 1 << 20, HasSlot: true}} {
		e.Client = 1
		f.producer.Record(e)
	}
	stagetest.Publish(f.t, f.fleet, kafka.Access, &kgo.Record{Partition: 2, Value: []byte("junk")})
	f.send(minute(1.5), 1)
	f.setClock(minute(2.25))
	f.expectThrough(minute(2))

	want := summary.Dropped{Late: 2, Future: 3, BadSlot: 1}
	shown := summary.Dropped{Late: testutil.ToFloat64(s.metrics.late), Future: testutil.ToFloat64(s.metrics.future), BadSlot: testutil.ToFloat64(s.metrics.badSlot)}
	if reported := f.assembler.Dropped(); reported != want || shown != want {
		f.t.Errorf("reported %+v and shown %+v, want %+v", reported, shown, want)
	}
	letter := stagetest.Follow(f.t, f.fleet, kafka.DeadLetters)()
	if string(letter.Value) != "junk" || !strings.Contains(string(letter.Key), "access/2/") || !strings.Contains(string(letter.Headers[0].Value), "not an Arrow") {
		f.t.Errorf("the dead letter is %s: %s, %s", letter.Key, letter.Value, letter.Headers)
	}
}

func testLargerSpace(f *fixture) {
	space := must.Get(ring.NewSpace(4 * ring.DefaultSlots))
	f.startAnalyzer()
	report := func() summary.Report { return must.Get(summary.DecodeReport(f.summaries().Value)) }
	report()
	f.producer.Record(events.Event{Time: noon, Key: []byte("k")})
	must.Get(0, f.producer.Flush(f.t.Context()))
	f.control.Must(f.t, control.Create(control.Fleet{ID: "test", Slots: space.Len(), Nodes: []control.Node{{Name: "a", Addr: "127.0.0.1:1"}}}))
	for r := report(); ; r = report() {
		if r.Slots == space.Len() {
			f.setClock(minute(2))
		}
		if r.Window != nil {
			if got, want := r.Window.Slots[0].Slot, space.Slot([]byte("k")); got != want {
				f.t.Errorf("the key is in slot %d, want %d", got, want)
			}
			return
		}
	}
}
