package process

import (
	"cmp"
	"runtime"
	"runtime/debug"
)

// stamp is the version that a build without a Git repository, such as the image's, sets with -ldflags.
var stamp string

// Version returns the module's version, which names the commit, and the Go version.
func Version() string {
	version := "(devel)"
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		version = info.Main.Version
	}
	return cmp.Or(stamp, version) + ", " + runtime.Version()
}
