package nearcache

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// loadModel only warns, since a cache that starts cold is no reason not to serve.
func (c *Cache) loadModel() {
	if c.cfg.ModelFile == "" {
		return
	}
	file, err := os.Open(c.cfg.ModelFile)
	if err == nil {
		defer file.Close()
		err = c.entries.LoadModel(file)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		c.router.Log.Warn("the near cache starts untrained, and will leave the file as it is", "file", c.cfg.ModelFile, "error", err)
		c.cfg.ModelFile = ""
	}
}

func (c *Cache) saveModel() {
	if c.cfg.ModelFile == "" {
		return
	}
	file, err := os.CreateTemp(filepath.Dir(c.cfg.ModelFile), filepath.Base(c.cfg.ModelFile)+".*")
	if err == nil {
		defer os.Remove(file.Name())
		if err = errors.Join(c.entries.SaveModel(file), file.Sync(), file.Close()); err == nil {
			err = os.Rename(file.Name(), c.cfg.ModelFile)
		}
	}
	if err != nil {
		c.router.Log.Warn("the near cache cannot save its model", "file", c.cfg.ModelFile, "error", err)
	}
}
