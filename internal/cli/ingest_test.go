package cli

import (
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/api"
)

func TestCommandsShareTheirKafkaAndTraceFlags(t *testing.T) {
	withBrokers, withFormat := 0, ""
	for _, cmd := range rootCommand().Commands() {
		if cmd.Flag("brokers") != nil {
			withBrokers++
			if cmd.Flag("kafka-sasl") == nil || cmd.Flag("kafka-tls") == nil {
				t.Errorf("%s takes --brokers, and cannot log in to them", cmd.Name())
			}
		}
		if cmd.Flag("skip-bad-rows") != nil {
			withFormat += cmd.Name() + " "
		}
	}
	if withBrokers < 7 || withFormat != "backtest cachesim demo forecast ingest planner run " {
		t.Errorf("%d commands take --brokers, and these read traces: %s", withBrokers, withFormat)
	}
}

func TestStatusShowsEventsThatAreInNoWindow(t *testing.T) {
	var status api.Status
	var out strings.Builder
	status.Outlook.Dropped = summary.Dropped{Late: 12, Future: 3}
	writeStatus(&out, status)
	if got := out.String(); !strings.Contains(got, "12 events came late") || !strings.Contains(got, "3 events were from the future") || strings.Contains(got, "a slot that") {
		t.Error(got)
	}
}
