// Package store owns the running configuration: the file, the layer of changes
// made at run time over it, and that layer's copy in the state directory.
//
// Any goroutine may use a Store. Changes happen one at a time.
package store

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/statefile"
)

const (
	layerFile     = "runtime.json"
	formatVersion = 1
	maxLayerSize  = 64 << 20
)

// Errors that callers tell from invalid input.
var (
	ErrDamaged = errors.New("the state file cannot be used")
	ErrStorage = errors.New("cannot save the change, so nothing was changed")
)

// stored is the state file's format.
type stored struct {
	Version int `json:"version"`
	config.Layer
}

// A Store is the running configuration.
type Store struct {
	path    string
	log     *slog.Logger
	current atomic.Pointer[config.Config]
	damage  atomic.Pointer[error]

	mu        sync.Mutex
	file      *config.Config
	layer     config.Layer
	merged    *config.Config // the two together
	frr       *config.FRR
	followers []func(*config.Config)
}

// Open puts the layer stored in dir over file. A damaged state file is left as it
// is: the agent runs on file alone, and takes no changes until that is mended.
func Open(dir string, file *config.Config, log *slog.Logger) *Store {
	s := &Store{path: filepath.Join(dir, layerFile), log: log, file: file}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.readLocked()
	s.mergeLocked()
	return s
}

func (s *Store) readLocked() {
	layer, err := readLayer(s.path)
	if err != nil {
		err = fmt.Errorf("%w: %s: %w; it is kept as it is, so mend it or move it away, and reload", ErrDamaged, s.path,
			err)
		s.log.Error("changes made at run time are not applied", "error", err)
		s.damage.Store(&err)
		return
	}
	s.layer = layer
	s.damage.Store(nil)
}

func readLayer(path string) (config.Layer, error) {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return config.Layer{}, nil
	case err != nil:
		return config.Layer{}, err
	case info.Size() > maxLayerSize:
		return config.Layer{}, fmt.Errorf("it is larger than the limit of %d MiB", maxLayerSize>>20)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return config.Layer{}, err
	}
	var header struct {
		Version int `json:"version"`
	}
	if err := json.Unmarshal(data, &header); err != nil {
		return config.Layer{}, err
	}
	if header.Version != formatVersion {
		return config.Layer{}, fmt.Errorf("its format version is %d, and this agent reads version %d", header.Version,
			formatVersion)
	}
	var content stored
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&content); err != nil {
		return config.Layer{}, err
	}
	return content.Layer, content.Validate()
}

func (s *Store) mergeLocked() {
	merged, conflicts := s.file.With(s.layer)
	for _, conflict := range conflicts {
		s.log.Warn("a change made at run time does not fit the file, so it is kept but not applied", "error", conflict)
	}
	s.publishLocked(merged)
}

func (s *Store) publishLocked(merged *config.Config) {
	s.merged = merged
	c := merged.WithFRR(s.frr)
	s.current.Store(c)
	for _, follow := range s.followers {
		follow(c)
	}
}

// Config returns the running configuration.
func (s *Store) Config() *config.Config { return s.current.Load() }

// File returns the file's part of it. It waits for a change that is under way.
func (s *Store) File() *config.Config {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.file
}

// Damage returns what is wrong with the state file, or nil.
func (s *Store) Damage() error {
	if err := s.damage.Load(); err != nil {
		return *err
	}
	return nil
}

// Follow calls f with the configuration now and after each change, before that
// change returns. Followers are called in the order in which they came.
func (s *Store) Follow(f func(*config.Config)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.followers = append(s.followers, f)
	f(s.Config())
}

// Replace takes a new version of the file. The layer stays, with the new names of cards,
// and a damaged state file gets another try.
func (s *Store) Replace(file *config.Config) {
	s.mu.Lock()
	defer s.mu.Unlock()
	renames := file.RenamedSince(s.file)
	s.file = file
	if s.Damage() != nil {
		s.readLocked()
	}
	if len(renames) > 0 && !s.layer.IsEmpty() {
		s.layer = s.layer.Renamed(renames)
		if err := s.write(s.layer); err != nil {
			s.log.Error("changes made at run time have the old names of cards on disk", "error", err)
		}
	}
	s.mergeLocked()
}

// SetFRR takes a new version of what FRR's shell has configured. Its owner keeps it on disk.
func (s *Store) SetFRR(frr *config.FRR) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.frr = frr
	s.publishLocked(s.merged)
}

// Change runs a transaction. When it returns nil the change is on disk and in
// effect, and otherwise nothing has changed.
func (s *Store) Change(edit func(*config.Edit) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.Damage(); err != nil {
		return err
	}
	e := s.file.Edit(s.layer, s.Config())
	if err := edit(e); err != nil {
		return err
	}
	layer, merged, err := e.Finish()
	if err != nil {
		return err
	}
	if err := s.write(layer); err != nil {
		return err
	}
	s.layer = layer
	s.publishLocked(merged)
	return nil
}

func (s *Store) write(layer config.Layer) error {
	data, err := json.MarshalIndent(stored{formatVersion, layer}, "", "  ")
	if err == nil && len(data) >= maxLayerSize {
		err = fmt.Errorf("%s would pass its limit of %d MiB", s.path, maxLayerSize>>20)
	}
	if err == nil {
		err = statefile.Write(s.path, append(data, '\n'), 0o600, statefile.PowerLoss)
	}
	if err != nil {
		return fmt.Errorf("%w: %w", ErrStorage, err)
	}
	return nil
}
