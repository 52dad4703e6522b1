package embedded

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/foreshard/foreshard/internal/kafka"
)

const (
	reserveFile = "reserve"
	// smallWriteBytes is left free for a write to the control log, beside the records themselves.
	smallWriteBytes = 64 << 10
	// batchBytes is by how much the last batch can take a segment past its size.
	batchBytes = 1 << 20
	// unknownSpace stands for the size of a file system that does not tell it. Then only a failed write shows that it is full.
	unknownSpace = 1 << 60
)

// A disk is the file system of a data directory. The control log is kept from running out of room in two ways.
// Other topics are refused while less than minFree is free. And a file holds a reserve, which is given back piece
// by piece when something else has filled the disk.
type disk struct {
	dir                                 string
	minFree, reserveBytes, segmentBytes int64
}

func newDisk(dir string, partitionBytes int64) *disk {
	if absolute, err := filepath.Abs(dir); err == nil {
		dir = absolute
	}
	_, total := diskSpace(dir)
	return &disk{
		dir: dir, minFree: min(16<<20, total/8), reserveBytes: min(partitionBytes/32, total/8),
		// A partition's newest segment cannot be dropped, so on a small disk segments are small.
		segmentBytes: min(partitionBytes/16, total/128),
	}
}

func (d *disk) free() int64 {
	free, _ := diskSpace(d.dir)
	return free
}

// checkFree fails if fewer than so many bytes are free.
func (d *disk) checkFree(bytes int64) error {
	if d.free() >= bytes {
		return nil
	}
	return fmt.Errorf("it is full: %w for events, which need %d MiB free", syscall.ENOSPC, (d.resumeFree()+d.reserveBytes)>>20+1)
}

// resumeFree is more than minFree, so that events are not refused and taken by turns.
func (d *disk) resumeFree() int64 { return d.minFree * 3 / 2 }

func (d *disk) reservePath() string { return filepath.Join(d.dir, reserveFile) }
func (d *disk) reserveSize() int64  { return d.sizeOf(reserveFile) }

func (d *disk) sizeOf(name string) int64 {
	info, err := os.Stat(filepath.Join(d.dir, name))
	if err != nil {
		return 0
	}
	return info.Size()
}

// releaseReserve frees as much of the reserve as a write of so many bytes needs. A nil disk does nothing.
func (d *disk) releaseReserve(bytes int64) {
	if d != nil {
		d.shrinkReserve(bytes + smallWriteBytes - d.free())
	}
}

func (d *disk) shrinkReserve(bytes int64) {
	if bytes > 0 {
		_ = os.Truncate(d.reservePath(), max(0, d.reserveSize()-bytes)) // the write that follows shows a failure
	}
}

// refillReserve brings the reserve to its full size, if that leaves room for events.
func (d *disk) refillReserve() error {
	size := d.reserveSize()
	if err := d.checkFree(d.resumeFree() + max(0, d.reserveBytes-size)); err != nil || size >= d.reserveBytes {
		return err
	}
	file, err := os.OpenFile(d.reservePath(), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	// Random bytes take their room on a file system that compresses, too.
	_, err = io.CopyN(file, rand.Reader, d.reserveBytes-size)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		d.shrinkReserve(d.reserveSize() - size)
	}
	return err
}

// checkWritable says why the control log cannot be written. It frees some of the reserve if that may help.
func (d *disk) checkWritable() error {
	var largest int64                                                                               // a probe at this offset finds a limit on the size of files
	segments, _ := fs.Glob(os.DirFS(d.dir), "kafka/partitions/*."+string(kafka.Control)+"-0/*.dat") // the pattern is valid
	for _, name := range segments {
		largest = max(largest, d.sizeOf(name))
	}
	d.releaseReserve(0)
	err := d.probe(smallWriteBytes, largest)
	if isFull(err) { // a quota does not show in the free space
		d.shrinkReserve(4 * smallWriteBytes)
		err = d.probe(smallWriteBytes, largest)
	}
	return err
}

func isFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// checkTakesEvents says why a whole segment of events cannot be written.
func (d *disk) checkTakesEvents() error {
	if err := d.refillReserve(); err != nil {
		return err
	}
	return d.probe(min(batchBytes, d.segmentBytes), d.segmentBytes)
}

// probe writes so many bytes at an offset of an empty file, syncs them, and frees them again.
func (d *disk) probe(bytes, offset int64) error {
	file, err := os.OpenFile(filepath.Join(d.dir, "probe"), os.O_CREATE|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	_, err = io.CopyN(io.NewOffsetWriter(file, offset), rand.Reader, bytes)
	return errors.Join(err, file.Sync(), file.Truncate(0), file.Close())
}
