package sample

import (
	"bytes"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestStoredForm(t *testing.T) {
	want := Sample{
		Node: "a", Time: time.Date(2024, 1, 31, 12, 0, 0, 0, time.UTC), RunID: "r", Commands: 1, CPUSeconds: 2.5, EvictedKeys: 3, ExpiredKeys: 4,
		Keys: 5, Clients: 6, UsedMemory: 7, MaxMemory: 8, LatencySeconds: 0.001,
	}
	data := must.Get(want.Encode())
	testenv.Golden(t, "sample.v1.json", append(data, '\n'))
	if got, err := Decode(data); err != nil || got != want {
		t.Errorf("got %+v, %v, want %+v", got, err, want)
	}
	_, err := Decode(bytes.Replace(data, []byte(`"version":1`), []byte(`"version":2`), 1))
	testenv.WantError(t, err, "version 2 is unknown")
}
