package api

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/internal/analyzer/keymodels"
	"github.com/foreshard/foreshard/internal/analyzer/keystats"
	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/cache/sequence"
	"github.com/foreshard/foreshard/internal/event/timestamp"
	"github.com/foreshard/foreshard/internal/planner"
)

const maxWithin = 7 * 24 * time.Hour

// requestKey is a key in a request: a string, or an object that may have its accesses too.
type requestKey struct {
	name     string
	accesses []time.Time
}

func (k *requestKey) UnmarshalJSON(data []byte) error {
	if data[0] == '"' {
		return json.Unmarshal(data, &k.name)
	}
	var object struct {
		Key      *string       `json:"key"`
		Base64   []byte        `json:"key_base64"`
		Accesses []requestTime `json:"accesses"`
	}
	if data[0] == '{' {
		if err := decodeStrictly(bytes.NewReader(data), &object); err != nil {
			return err
		}
	}
	switch {
	case object.Base64 != nil:
		k.name = string(object.Base64)
	case object.Key != nil:
		k.name = *object.Key
	default:
		return fmt.Errorf("%.40s is neither a string nor an object with key or key_base64", data)
	}
	for _, at := range object.Accesses {
		k.accesses = append(k.accesses, time.Time(at))
	}
	slices.SortFunc(k.accesses, time.Time.Compare)
	return nil
}

// requestTime is a time in any form that an event's time may have.
type requestTime time.Time

func (t *requestTime) UnmarshalJSON(data []byte) error {
	at, err := timestamp.Parse(string(bytes.Trim(data, `"`)))
	*t = requestTime(at)
	return err
}

func decodeStrictly(from io.Reader, into any) error {
	decoder := json.NewDecoder(from)
	decoder.DisallowUnknownFields()
	return decoder.Decode(into)
}

// read decodes the body, in which field is a list of keys.
func (q keyCall) read(into any, field string, keys *[]requestKey) error {
	err := decodeStrictly(q.body, into)
	if tooLarge, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return &Error{fmt.Sprintf("the request's body is over %d bytes", tooLarge.Limit), http.StatusRequestEntityTooLarge}
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return badRequest(fmt.Errorf("the request's body: %w", err))
	}
	if len(*keys) == 0 || len(*keys) > maxKeysPerRequest {
		return badRequest(fmt.Errorf("%s must list from 1 to %d keys", field, maxKeysPerRequest))
	}
	return nil
}

// Reuse says which keys will be used again.
type Reuse struct {
	Trained       bool        `json:"trained"`
	WithinSeconds float64     `json:"within_seconds"`
	Keys          []KeyChance `json:"keys"`
	// Evict is the least likely key, and Confidence the share of the model's trees that agree.
	Evict      planner.KeyName `json:"evict"`
	Confidence float64         `json:"confidence"`
}

// A KeyChance is the probability of a key's use.
type KeyChance struct {
	planner.KeyName
	Probability float64 `json:"probability"`
	// History says what a forecast of reuse was based on: given, tracked or none.
	History string `json:"history,omitempty"`
}

func (q keyCall) reuse() (any, error) {
	request := struct {
		Keys          []requestKey `json:"keys"`
		WithinSeconds float64      `json:"within_seconds"`
		Now           requestTime  `json:"now"`
	}{WithinSeconds: keymodels.Horizon.Seconds(), Now: requestTime(q.Now())}
	if err := q.read(&request, "keys", &request.Keys); err != nil {
		return nil, err
	}
	if request.WithinSeconds < 0.001 || request.WithinSeconds > maxWithin.Seconds() {
		return nil, badRequest(fmt.Errorf("within_seconds must be from 0.001 to %.0f", maxWithin.Seconds()))
	}
	records, statsErr := q.view.KeyStats()
	models, modelsErr := q.view.KeyModels()
	if err := cmp.Or(statsErr, modelsErr); err != nil {
		return nil, err
	}

	now, snapshots, age := time.Time(request.Now), snapshotsOf(records), statsAge(records, q.Now())
	answer, pasts := Reuse{WithinSeconds: request.WithinSeconds}, make([]keymodels.KeyHistory, len(request.Keys))
	for i, key := range request.Keys {
		chance := KeyChance{KeyName: planner.NameOf(key.name, false), History: "given"}
		pasts[i] = (keymodels.KeyHistory{Key: key.name, Times: key.accesses})
		if len(key.accesses) == 0 {
			stats := keystats.Lookup(snapshots, xxhash.Sum64String(key.name), now.UnixMicro())
			pasts[i], chance.History = pastOf(key.name, stats, age), "tracked"
			if len(stats.Recent) == 0 {
				chance.History = "none"
			}
		}
		answer.Keys = append(answer.Keys, chance)
	}
	forecast := keymodels.WillReuse(models, pasts, now, time.Duration(request.WithinSeconds*float64(time.Second)))
	for i, probability := range forecast.Probabilities {
		answer.Keys[i].Probability = probability
	}
	answer.Trained, answer.Evict, answer.Confidence = forecast.Trained, answer.Keys[forecast.Evict].KeyName, forecast.Confidence
	return answer, nil
}

// statsAge returns the age of the oldest statistics that may be missing newer accesses.
func statsAge(records []summary.KeyRecord, now time.Time) (longest time.Duration) {
	const transit = time.Second
	for _, record := range records {
		if now.Before(record.Until.Add(transit)) {
			longest = max(longest, now.Sub(record.Time))
		}
	}
	return longest
}

// pastOf shifts the accesses later by age, so that old statistics do not make a key look unused.
func pastOf(key string, stats keystats.Stats, age time.Duration) keymodels.KeyHistory {
	past := keymodels.KeyHistory{Key: key, Total: stats.Total, LastHour: stats.LastHour, LastDay: stats.LastDay}
	for _, at := range stats.Recent {
		past.Times = append(past.Times, time.UnixMicro(at).Add(age))
	}
	return past
}

// Next is the keys that may follow a sequence, likeliest first.
type Next struct {
	Trained bool        `json:"trained"`
	Keys    []KeyChance `json:"keys"`
}

var clientKinds = map[string][]sequence.ClientKind{
	"any":         {sequence.ReadHeavy, sequence.Mixed, sequence.WriteHeavy},
	"read-heavy":  {sequence.ReadHeavy},
	"mixed":       {sequence.Mixed},
	"write-heavy": {sequence.WriteHeavy},
}

func (q keyCall) next() (any, error) {
	request := struct {
		Sequence []requestKey `json:"sequence"`
		Client   string       `json:"client"`
		Limit    int          `json:"limit"`
	}{Client: "any", Limit: 10}
	if err := q.read(&request, "sequence", &request.Sequence); err != nil {
		return nil, err
	}
	if clientKinds[request.Client] == nil {
		return nil, badRequest(fmt.Errorf("client %.40q is not any, read-heavy, mixed or write-heavy", request.Client))
	}
	if request.Limit < 1 {
		return nil, badRequest(errors.New("limit must be at least 1"))
	}
	models, err := q.view.KeyModels()
	if err != nil {
		return nil, err
	}
	keys := make([]string, len(request.Sequence))
	for i, key := range request.Sequence {
		keys[i] = key.name
	}
	answer, followers := Next{keymodels.StatusOf(models).SequenceTrained, []KeyChance{}}, keymodels.Next(models, keys, clientKinds[request.Client])
	for _, f := range followers[:min(len(followers), request.Limit)] {
		answer.Keys = append(answer.Keys, KeyChance{KeyName: planner.NameOf(f.Key, false), Probability: f.Probability})
	}
	return answer, nil
}

// Models says how far the analyzers' training has come.
type Models struct {
	Reuse struct {
		Trained bool   `json:"trained"`
		Samples uint64 `json:"samples"`
		// The rest is of forecasts of use within a minute, each made before its outcome was known.
		Forecasts int     `json:"forecasts"`
		Accuracy  float64 `json:"accuracy"`
		Precision float64 `json:"precision"`
		Recall    float64 `json:"recall"`
		Reused    float64 `json:"reused"`
	} `json:"reuse"`
	Sequence struct {
		Trained bool   `json:"trained"`
		Steps   uint64 `json:"steps"`
	} `json:"sequence"`
}

func (q keyCall) models() (any, error) {
	all, err := q.view.KeyModels()
	var m Models
	s, r := keymodels.StatusOf(all), &m.Reuse
	m.Sequence.Trained, m.Sequence.Steps = s.SequenceTrained, s.Steps
	r.Trained, r.Samples, r.Forecasts = s.ReuseTrained, s.Samples, int(s.Score.Forecasts())
	r.Accuracy, r.Precision, r.Recall, r.Reused = s.Score.Accuracy(), s.Score.Precision(), s.Score.Recall(), s.Score.Reused()
	return m, err
}
