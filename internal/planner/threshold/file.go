package threshold

import (
	"fmt"
	"io"
	"os"
)

// ReadFile returns the stored state in a file, having checked that an agent with these bounds can use it.
func ReadFile(path string, cfg Config) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, 1<<20))
	if err != nil {
		return nil, err
	}
	if err := New(cfg).UnmarshalJSON(data); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return data, nil
}
