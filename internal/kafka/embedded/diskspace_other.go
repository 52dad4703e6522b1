//go:build !(linux || darwin || freebsd)

package embedded

func diskSpace(string) (free, total int64) { return unknownSpace, unknownSpace }
