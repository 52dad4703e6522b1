package embedded

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/foreshard/foreshard/internal/kafka"
)

// A journal lets a restart undo the two steps that kfake can be killed in the middle of. A commit writes a
// marker to each partition and then the group's offsets, by appending to files: the journal has their sizes
// from before. A compaction deletes a partition's files and then writes new ones: the journal has hard links
// to the old. A nil journal, of a broker in memory, does nothing.
type journal struct {
	// data is kfake's directory, and saved that of the partitions which are being compacted.
	data, saved string
	// sizes exists while the broker runs, and is empty between commits.
	sizes      *os.File
	committing bool
}

// groupsLog is kfake's file of committed offsets.
const groupsLog = "groups.log"

// openJournal undoes any step that was cut short, and reports whether the last process ended without closing.
func openJournal(dir string) (_ *journal, crashed bool, _ error) {
	j, path := &journal{data: filepath.Join(dir, "kafka"), saved: filepath.Join(dir, "compacting")}, filepath.Join(dir, "running")
	noted, err := os.ReadFile(path)
	crashed = err == nil
	if crashed {
		err = errors.Join(j.undoCommit(noted), j.undoCompaction())
	} else if errors.Is(err, fs.ErrNotExist) {
		err = j.undoCompaction()
	}
	if err != nil {
		return nil, crashed, err
	}
	j.sizes, err = os.Create(path)
	if err != nil {
		return nil, crashed, err
	}
	return j, crashed, j.sizes.Sync()
}

func (j *journal) close(clean bool) {
	if j != nil && j.sizes.Close() == nil && clean {
		_ = os.Remove(j.sizes.Name()) // if it stays, the next start only takes longer
	}
}

// inTransactions are the topics that ingest reads and writes in transactions.
var inTransactions = []kafka.Topic{kafka.Raw, kafka.Access, kafka.DeadLetters}

// partitions returns the directories, relative to data, of the topics in any fleet.
func (j *journal) partitions(topics []kafka.Topic) (dirs []string) {
	for _, topic := range topics {
		found, _ := fs.Glob(os.DirFS(j.data), "partitions/foreshard.*."+string(topic)+"-[0-9]*") // the pattern is sound
		dirs = append(dirs, found...)
	}
	return dirs
}

// commitSizes returns the sizes of the files that a commit can add to.
func (j *journal) commitSizes() (map[string]int64, error) {
	sizes, names := map[string]int64{}, []string{groupsLog}
	for _, dir := range j.partitions(inTransactions) {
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
	noted, err := json.Marshal(sizes)
	if err != nil {
		return err
	}
	j.committing = true
	_, err = j.sizes.WriteAt(noted, 0)
	return errors.Join(err, j.sizes.Sync())
}

// endCommit must come before any other request. Till then nothing can have been built on the commit, so it
// may be undone even if it was acknowledged: its input is then converted again.
func (j *journal) endCommit() error {
	if j == nil || !j.committing {
		return nil
	}
	err := errors.Join(j.sizes.Truncate(0), j.sizes.Sync())
	j.committing = err != nil
	return err
}

func (j *journal) undoCommit(noted []byte) error {
	now, err := j.commitSizes()
	var before map[string]int64
	// A note that is cut short was not followed by its commit, and offsets are rewritten smaller only after one.
	undo := json.Unmarshal(noted, &before) == nil && now[groupsLog] >= before[groupsLog]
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
		err = os.Mkdir(j.draft(), 0o700)
	}
	for _, dir := range j.partitions(kafka.CompactedTopics()) {
		if err == nil {
			err = linkAll(filepath.Join(j.data, dir), filepath.Join(j.draft(), filepath.Base(dir)))
		}
	}
	if err != nil {
		return err
	}
	return renameDurably(j.draft(), j.saved)
}

// draft is where saved is made and removed, so that it is never there in part.
func (j *journal) draft() string { return j.saved + ".tmp" }

func (j *journal) endCompaction() error {
	if j == nil {
		return nil
	}
	if err := os.RemoveAll(j.draft()); err != nil {
		return err
	}
	if err := renameDurably(j.saved, j.draft()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return os.RemoveAll(j.draft())
}

func (j *journal) undoCompaction() error {
	saved, err := os.ReadDir(j.saved)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, dir := range saved {
		original := filepath.Join(j.data, "partitions", dir.Name())
		if err := os.RemoveAll(original); err != nil {
			return err
		}
		if err := renameDurably(filepath.Join(j.saved, dir.Name()), original); err != nil {
			return err
		}
	}
	return j.endCompaction()
}

// linkAll copies where the file system has no hard links.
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
