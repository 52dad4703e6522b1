package apitest

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/stage/stagetest"
	"github.com/foreshard/foreshard/pkg/events"
)

const (
	// capacity is that of each of a ring's nodes.
	capacity    = 9000
	keysPerNode = 12
)

// HostileKeys would do harm if a page took them for anything but text. They are used together, and much.
var HostileKeys = []string{`<script>alert(1)</script>`, `"><img src=x onerror=alert(2)>`, "\x1b[2J\u202eexe.txt", "caf\xe9\xff"}

// hour returns the events of an hour: the hostile keys in one request, and tenants that peak at different times of day.
func (f *Fleet) hour(at time.Time, random *rand.Rand) (all []events.Event) {
	for _, key := range HostileKeys {
		all = append(all, events.Event{Time: at, Key: []byte(key), Count: 600 * 3600, Request: uint64(at.UnixNano())})
	}
	for k := range keysPerNode * f.options.Nodes {
		wave := 1 + 0.8*math.Cos(2*math.Pi*float64(at.Hour()-6*(k%3)-8)/24)
		count := math.Round(3600 * 1500 * wave / float64(k%keysPerNode+1) * (0.9 + 0.2*random.Float64()))
		all = append(all, events.Event{Time: at, Key: fmt.Append(nil, "tenant:", k), Count: count})
	}
	return all
}

func (f *Fleet) writeHistory() string {
	var lines bytes.Buffer
	random, encoder := rand.New(rand.NewPCG(1, 2)), json.NewEncoder(&lines)
	for ago := f.options.Hours; ago > 0; ago-- {
		for _, e := range f.hour(Start.Add(-time.Duration(ago)*time.Hour), random) {
			f.check(encoder.Encode(e))
		}
	}
	path := filepath.Join(f.t.TempDir(), "history.jsonl")
	f.check(os.WriteFile(path, lines.Bytes(), 0o600))
	return path
}

// Traffic posts a tenth of a second's events ten times a second, until the test ends or stop is called.
func (f *Fleet) Traffic() (stop func()) {
	random := rand.New(rand.NewPCG(3, 4))
	return stagetest.Run(f.t, func(ctx context.Context) error {
		for tick := time.Tick(100 * time.Millisecond); ctx.Err() == nil; <-tick {
			batch := f.hour(f.Now(), random)
			for i := range batch {
				batch[i].Count /= 36000
			}
			if err := f.post(ctx, batch); ctx.Err() == nil && err != nil {
				return err
			}
		}
		return nil
	})
}

// PostHour posts a whole hour's events, and puts the clock forward by an hour, which closes their window.
func (f *Fleet) PostHour() {
	f.t.Helper()
	f.check(f.post(f.t.Context(), f.hour(f.Now(), rand.New(rand.NewPCG(5, 6)))))
	f.Skip(time.Hour)
}

// Poll publishes a sample for each of the nodes, as ingest does when they answer.
func (f *Fleet) Poll(nodes ...int) {
	client, err := f.env.Kafka.Client()
	f.check(err)
	defer client.Close()
	for _, n := range nodes {
		value, err := sample.Sample{Node: NodeName(n), Time: f.Now()}.Encode()
		f.check(err)
		f.check(kafka.Publish(f.t.Context(), client, &kgo.Record{Topic: f.env.Kafka.Topic(kafka.Samples), Value: value}))
	}
}

// PostInspection reports what a node can serve, as ingest would.
func (f *Fleet) PostInspection(inspection sample.Inspection) {
	f.t.Helper()
	client, err := f.env.Kafka.Client()
	f.check(err)
	defer client.Close()
	value, err := sample.Sample{Node: inspection.Profile.Name, Time: f.Now(), Inspection: &inspection}.Encode()
	f.check(err)
	f.check(kafka.Publish(f.t.Context(), client, &kgo.Record{Topic: f.env.Kafka.Topic(kafka.Samples), Value: value}))
}

func (f *Fleet) post(ctx context.Context, batch []events.Event) error {
	body, err := json.Marshal(batch)
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, f.Server+"/v1/events", bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Authorization", "Bearer "+f.Token)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("posting events: %s", response.Status)
	}
	return nil
}
