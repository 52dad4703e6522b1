package cli

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestAPoolsStaleKeysAreNotTakenForLiveData(t *testing.T) {
	a, b, file := testenv.Redis(t).Addr, testenv.Redis(t).Addr, filepath.Join(t.TempDir(), "nutcracker.yml")
	must.Get(0, os.WriteFile(file, fmt.Appendf(nil, "p:\n  listen: 127.0.0.1:1\n  hash: md5\n  redis: true\n  servers:\n   - %s:1 a\n   - %s:1 b\n", a, b), 0o600))
	redistest.Connect(t, a).Fill("k", 20, 1)
	_, _, err := execute("", "audit", "--twemproxy", file)
	testenv.WantError(t, err, "keys are stale")
	_, _, err = execute("", "adopt", "--twemproxy", file, "--yes")
	testenv.WantError(t, err, "would bring its stale keys back")
}
