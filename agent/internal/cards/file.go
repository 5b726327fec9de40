package cards

import (
	"encoding/json"
	"log/slog"
	"path/filepath"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/statefile"
	"github.com/bfd-agent/bfd-agent/hal/remote"
)

const (
	fileName      = "cards.json"
	formatVersion = 1
	maxFileSize   = 32 << 20 // which holds the most cards and debts, with the longest names
	retryPause    = 10 * time.Second
)

type storedFile struct {
	Version int         `json:"version"`
	Cards   []storedBox `json:"cards"`
}

// A storedBox is a remote.Box. It has the names of files, and no key.
type storedBox struct {
	Name        string    `json:"name"`
	Address     string    `json:"address"`
	CA          string    `json:"ca,omitzero"`
	Certificate string    `json:"certificate,omitzero"`
	Key         string    `json:"key,omitzero"`
	OwedUntil   time.Time `json:"owed_until,omitzero"`
}

// A File lists the boxes that may hold this agent's sessions. So one that leaves the
// configuration is told also across a restart.
type File struct {
	dir     string
	chassis *remote.Chassis
	log     *slog.Logger
	done    chan struct{}
	running sync.WaitGroup
}

// Follow gives a chassis what the last agent left in dir, and keeps that current until Close.
func Follow(chassis *remote.Chassis, dir string, log *slog.Logger) *File {
	f := &File{dir: dir, chassis: chassis, log: log, done: make(chan struct{})}
	chassis.Resume(read(dir, log))
	f.running.Go(f.follow)
	return f
}

func (f *File) follow() {
	var retry <-chan time.Time
	for {
		select {
		case <-f.done:
			return
		case <-f.chassis.BoxesChanged():
		case <-retry:
		}
		retry = nil
		saved := f.save()
		if !saved {
			retry = time.After(retryPause)
		}
	}
}

// Close writes the last state. Call it after the chassis has ended.
func (f *File) Close() {
	close(f.done)
	f.running.Wait()
	f.save()
}

func (f *File) save() bool {
	err := write(f.dir, f.chassis.Boxes())
	if err != nil {
		f.log.Warn("cannot save which cards have sessions", "error", err)
	}
	return err == nil
}

func write(dir string, boxes []remote.Box) error {
	path := filepath.Join(dir, fileName)
	if len(boxes) == 0 {
		return statefile.Remove(path)
	}
	content := storedFile{Version: formatVersion}
	for _, b := range boxes {
		content.Cards = append(content.Cards,
			storedBox{b.Name, b.Address, b.TLS.CA, b.TLS.Certificate, b.TLS.Key, b.OwedUntil})
	}
	data, err := json.Marshal(content)
	if err != nil {
		return err
	}
	return statefile.Write(path, append(data, '\n'), 0o600, statefile.Crash)
}

// read returns the boxes that the last agent stored. If the file cannot be read, it logs that and returns none.
func read(dir string, log *slog.Logger) (boxes []remote.Box) {
	path := filepath.Join(dir, fileName)
	var content storedFile
	if err := statefile.ReadJSON(path, formatVersion, maxFileSize, &content); err != nil {
		log.Warn("cannot read which cards have sessions", "file", path, "error", err)
		return nil
	}
	for _, b := range content.Cards {
		files := remote.TLS{CA: b.CA, Certificate: b.Certificate, Key: b.Key}
		card := remote.Card{Name: b.Name, Address: b.Address, TLS: files}
		boxes = append(boxes, remote.Box{Card: card, OwedUntil: b.OwedUntil})
	}
	return boxes
}
