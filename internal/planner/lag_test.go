package planner

import (
	"fmt"
	"strings"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/planner/decide"
)

// testLag has ingest's group never formed, and the analyzers' left behind after one record.
func testLag(r *rig) {
	for range 3 {
		r.send(kafka.Raw, []byte("{}"), nil)
		r.send(kafka.Access, []byte("{}"), nil)
	}
	p := r.start()
	r.window()
	r.await(p, decide.Imbalance)
	spans, err := kafka.Spans(r.Context(), r.client, r.kafka.Topic(kafka.Access))
	var commits kadm.Offsets
	for partition, span := range spans {
		if span.End > 0 && len(commits) == 0 {
			commits.AddOffset(r.kafka.Topic(kafka.Access), partition, 1, -1)
		}
	}
	if err == nil {
		err = kadm.NewClient(r.client).CommitAllOffsets(r.Context(), r.kafka.Group("analyzer"), commits)
	}
	if err != nil {
		r.Fatal(err)
	}

	stages, err := p.Stages(r.Context())
	var got strings.Builder
	for _, s := range stages {
		fmt.Fprint(&got, "; ", s.Stage, " ", s.Members)
		if s.Lag != nil {
			fmt.Fprint(&got, " ", *s.Lag)
		}
	}
	if want := "; ingest 0 3; analyzer 0 2; planner 1 0; migrator 0"; err != nil || got.String() != want {
		r.Errorf("the stages' members and lags are %q, want %q: %v", &got, want, err)
	}
}
