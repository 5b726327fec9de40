// Package statefile replaces a file of the state directory so that a crash of the agent at any
// moment leaves the old content or the new. It has no state. One goroutine at a time writes a file.
package statefile

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// Durability says what the new content has to outlast once Write has returned.
type Durability uint8

const (
	// Crash leaves the disk to the kernel, and so takes no time.
	Crash Durability = iota
	// PowerLoss waits for the disk.
	PowerLoss
)

// Write gives a file new content.
func Write(path string, data []byte, mode fs.FileMode, outlasts Durability) error {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	temporary := path + ".new"
	f, err := os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, mode)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	err = errors.Join(err, outlasts.sync(f), f.Close())
	if err == nil {
		err = os.Rename(temporary, path)
	}
	if err != nil {
		_ = os.Remove(temporary) // the next write starts afresh anyway
		return err
	}
	return outlasts.sync(dir)
}

func (d Durability) sync(f *os.File) error {
	if d == Crash {
		return nil
	}
	return f.Sync()
}

// Remove removes a file, if it exists.
func Remove(path string) error {
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		return nil // also on a disk that cannot be written
	}
	return os.Remove(path)
}

// ReadJSON reads a file that has a format version into content, which it leaves alone if there is none.
func ReadJSON[T any](path string, version int, limit int64, content *T) error {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, limit))
	if err != nil {
		return err
	}
	var head struct {
		Version int `json:"version"`
	}
	if err := json.Unmarshal(data, &head); err != nil {
		return err
	}
	if head.Version != version {
		return fmt.Errorf("its format version is %d, and this agent reads version %d", head.Version, version)
	}
	return json.Unmarshal(data, content)
}
