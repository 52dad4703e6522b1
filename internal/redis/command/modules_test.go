package command

import (
	"testing"

	"github.com/foreshard/foreshard/internal/redis/resp"
)

func TestAnUnknownModulesTipsSayThatItCoversTheNode(t *testing.T) {
	for tip, want := range map[string]bool{
		"request_policy:all_shards": true, "request_policy:special": true, "request_policy:multi_shard": false, "nondeterministic_output": false,
	} {
		number, none := resp.AppendInt(nil, -1), resp.AppendArray(nil, 0)
		info := resp.AppendValues(nil, resp.AppendBulk(nil, "NEW.FIND"), number, resp.AppendCommand(nil, "module"), number, number, number,
			none, resp.AppendCommand(nil, tip), none, none)
		if got := Parse(info).Flags&NodeWide != 0; got != want {
			t.Errorf("with %s it is node-wide: %t", tip, got)
		}
	}
}
