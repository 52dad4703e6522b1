//go:build linux || darwin || freebsd

package embedded

import "syscall"

// diskSpace returns the bytes that are free on the file system of dir, and its size.
func diskSpace(dir string) (free, total int64) {
	var stat syscall.Statfs_t
	if syscall.Statfs(dir, &stat) != nil || stat.Blocks == 0 {
		return unknownSpace, unknownSpace
	}
	block := float64(stat.Bsize)
	return int64(min(float64(stat.Bavail)*block, unknownSpace)), int64(min(float64(stat.Blocks)*block, unknownSpace))
}
