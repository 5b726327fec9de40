// Package statefile replaces a file of the state directory so that a crash of the agent at any
// moment leaves the old content or the new. It has no state. One goroutine at a time writes a file.
package statefile

import (
	"errors"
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
