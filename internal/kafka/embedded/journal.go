package embedded

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/foreshard/foreshard/internal/kafka"
)

// A journal lets a restart undo the two operations that are not atomic in kfake. A commit appends a marker to each
// partition's files and then the group's offsets: the journal records the files' earlier sizes. A compaction
// deletes a partition's files and then writes new ones: the journal keeps hard links to the old files. A broker in
// memory has a nil journal, which does nothing.
type journal struct {
	// data is kfake's directory. backup holds the old files of the partitions that are being compacted.
	data, backup string
	// sizes has the file sizes from before a commit. It exists while the broker runs, and is empty between commits.
	sizes      *os.File
	committing bool
}

// groupsLog is kfake's file of committed offsets.
const groupsLog = "groups.log"

// openJournal undoes any step that was cut short, and reports whether the last process ended without closing.
// After an error the files may be read, but nothing may be written.
func openJournal(dir string) (_ *journal, crashed bool, _ error) {
	j, path := &journal{data: filepath.Join(dir, "kafka"), backup: filepath.Join(dir, "compacting")}, filepath.Join(dir, "running")
	recorded, err := os.ReadFile(path)
	crashed = err == nil
	if crashed {
		err = errors.Join(j.undoCompaction(), j.undoCommit(recorded), j.trimOffsets(), j.forgetClients())
	} else if errors.Is(err, fs.ErrNotExist) {
		err = j.undoCompaction()
	}
	if err != nil {
		return j, crashed, err
	}
	j.sizes, err = os.Create(path)
	if err != nil {
		return j, crashed, err
	}
	return j, crashed, j.sizes.Sync()
}

func (j *journal) close(clean bool) {
	if j != nil && j.sizes.Close() == nil && clean {
		_ = os.Remove(j.sizes.Name()) // if it stays, the next start only takes longer
	}
}

// transactionalTopics are the topics that ingest reads and writes in transactions.
var transactionalTopics = []kafka.Topic{kafka.Raw, kafka.Access, kafka.DeadLetters}

// partitions returns the directories, relative to data, of the topics in any fleet.
func (j *journal) partitions(topics []kafka.Topic) (dirs []string) {
	for _, topic := range topics {
		found, _ := fs.Glob(os.DirFS(j.data), "partitions/foreshard.*."+string(topic)+"-[0-9]*") // the pattern is valid
		dirs = append(dirs, found...)
	}
	return dirs
}

// commitSizes returns the sizes of the files that a commit can add to.
func (j *journal) commitSizes() (map[string]int64, error) {
	sizes, names := map[string]int64{}, []string{groupsLog}
	for _, dir := range j.partitions(transactionalTopics) {
		files, err := os.ReadDir(filepath.Join(j.data, dir))
		if err != nil {
			return nil, err
		}
		for _, file := range files {
			names = append(names, filepath.Join(dir, file.Name()))
		}
	}
	for _, name := range names {
		if info, err := os.Stat(filepath.Join(j.data, name)); err == nil {
			sizes[name] = info.Size()
		} else if !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	return sizes, nil
}

func (j *journal) beginCommit() error {
	if j == nil {
		return nil
	}
	sizes, err := j.commitSizes()
	if err != nil {
		return err
	}
	recorded, err := json.Marshal(sizes)
	if err != nil {
		return err
	}
	j.committing = true
	_, err = j.sizes.WriteAt(recorded, 0)
	return errors.Join(err, j.sizes.Sync())
}

// endCommit must run before the next request. Until then nothing can depend on the commit, so it may be undone
// even if it was acknowledged: ingest then converts the same input again.
func (j *journal) endCommit() error {
	if j == nil || !j.committing {
		return nil
	}
	err := errors.Join(j.sizes.Truncate(0), j.sizes.Sync())
	j.committing = err != nil
	return err
}

func (j *journal) undoCommit(recorded []byte) error {
	now, err := j.commitSizes()
	var before map[string]int64
	// Undo nothing if the entry is truncated, since the commit had not begun, or if the offsets file has shrunk, since
	// kfake rewrites it only after a commit.
	undo := json.Unmarshal(recorded, &before) == nil && now[groupsLog] >= before[groupsLog]
	for name, size := range now {
		switch path := filepath.Join(j.data, name); {
		// With a snapshot from an earlier stop, kfake would not look for open transactions.
		case filepath.Base(name) == "snapshot.json", undo && before[name] == 0:
			err = errors.Join(err, os.Remove(path))
		case undo && size > before[name]:
			err = errors.Join(err, os.Truncate(path, before[name]))
		}
	}
	return err
}

func (j *journal) beginCompaction() error {
	if j == nil {
		return nil
	}
	err := j.endCompaction()
	if err == nil {
		err = os.Mkdir(j.tempDir(), 0o700)
	}
	for _, dir := range j.partitions(kafka.CompactedTopics()) {
		if err == nil {
			err = linkAll(filepath.Join(j.data, dir), filepath.Join(j.tempDir(), filepath.Base(dir)))
		}
	}
	if err != nil {
		return err
	}
	return renameDurably(j.tempDir(), j.backup)
}

// tempDir is where backup is built and deleted, so that backup is always complete if it exists.
func (j *journal) tempDir() string { return j.backup + ".tmp" }

func (j *journal) endCompaction() error {
	if j == nil {
		return nil
	}
	if err := os.RemoveAll(j.tempDir()); err != nil {
		return err
	}
	if err := renameDurably(j.backup, j.tempDir()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return os.RemoveAll(j.tempDir())
}

func (j *journal) undoCompaction() error {
	backup, err := os.ReadDir(j.backup)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, dir := range backup {
		original := filepath.Join(j.data, "partitions", dir.Name())
		if err := os.RemoveAll(original); err != nil {
			return err
		}
		if err := renameDurably(filepath.Join(j.backup, dir.Name()), original); err != nil {
			return err
		}
	}
	return j.endCompaction()
}

// linkAll hard-links the files of one directory into a new one, or copies them if the file system has no hard
// links.
func linkAll(from, to string) error {
	files, err := os.ReadDir(from)
	if err = errors.Join(err, os.Mkdir(to, 0o700)); err != nil {
		return err
	}
	for _, file := range files {
		if os.Link(filepath.Join(from, file.Name()), filepath.Join(to, file.Name())) != nil {
			return errors.Join(os.RemoveAll(to), os.CopyFS(to, os.DirFS(from)))
		}
	}
	return nil
}

func renameDurably(from, to string) error {
	if err := os.Rename(from, to); err != nil {
		return err
	}
	if dir, err := os.Open(filepath.Dir(to)); err == nil {
		_ = errors.Join(dir.Sync(), dir.Close()) // not every system can sync a directory
	}
	return nil
}
