package process

import (
	"runtime"
	"runtime/debug"
)

// Version says which build this is: the module's version as Go has stamped it, which names the commit.
func Version() string {
	version := "(devel)"
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		version = info.Main.Version
	}
	return version + ", " + runtime.Version()
}
