package process

import (
	"cmp"
	"runtime"
	"runtime/debug"
)

// stamp is set with -ldflags by a build that has no repository to ask, as the image's has not.
var stamp string

// Version says which build this is: the module's version as Go has stamped it, which names the commit.
func Version() string {
	version := "(devel)"
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		version = info.Main.Version
	}
	return cmp.Or(stamp, version) + ", " + runtime.Version()
}
