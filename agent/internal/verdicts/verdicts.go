// Package verdicts keeps in the state directory what the next agent has to know of
// sessions that it may not find running: that an end is shut down, whether the path had
// failed before that, and a hold-down that is not served yet.
//
// One goroutine writes the file, so the manager never waits for the disk.
package verdicts

import (
	"encoding/json"
	"log/slog"
	"net/netip"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/statefile"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

const (
	fileName      = "verdicts.json"
	formatVersion = 1
	maxFileSize   = 64 << 20 // which holds the greatest number of sessions
	// restFactor is how much longer the writer rests than it worked, for many flapping sessions.
	restFactor = 4
	// retryPause is the pause after a write that failed.
	retryPause = 10 * time.Second
)

type storedFile struct {
	Version  int             `json:"version"`
	Sessions []storedSession `json:"sessions"`
}

// A storedSession is a status.Remembered.
type storedSession struct {
	Peer         netip.Addr         `json:"peer"`
	Local        netip.Addr         `json:"local,omitzero"`
	Interface    string             `json:"interface,omitzero"`
	Member       string             `json:"member,omitzero"`
	VRF          string             `json:"vrf,omitzero"`
	Multihop     bool               `json:"multihop,omitzero"`
	Standing     string             `json:"standing"`
	Probation    bool               `json:"probation,omitzero"`
	ProvenFor    time.Duration      `json:"proven_for_ns,omitzero"`
	Served       bool               `json:"served,omitzero"`
	PeerShutDown wire.Discriminator `json:"peer_shut_down,omitzero"`
}

// A File follows a manager.
type File struct {
	path    string
	manager *manager.Manager
	log     *slog.Logger
	stored  []status.Remembered // what the file has
	done    chan struct{}
	running sync.WaitGroup
}

// Open gives a manager that has not started what the last agent left in dir. A file that
// cannot be read costs only that knowledge, so it is logged and in time replaced.
func Open(dir string, m *manager.Manager, log *slog.Logger) *File {
	f := &File{path: filepath.Join(dir, fileName), manager: m, log: log, done: make(chan struct{})}
	var err error
	f.stored, err = read(f.path)
	if err != nil {
		log.Warn("cannot read which sessions were shut down or held down", "file", f.path, "error", err)
	}
	m.Remember(f.stored)
	return f
}

// Follow keeps the file current until Close. Call it once the manager has started.
func (f *File) Follow() {
	f.running.Go(func() {
		defer f.save()
		for {
			start := time.Now()
			saved := f.save()
			pause := restFactor * time.Since(start)
			changed := f.manager.ToRememberChanged()
			if !saved {
				pause = retryPause
				changed = nil
			}
			goesOn := f.wait(pause, changed)
			if !goesOn {
				return
			}
		}
	})
}

// wait pauses, and then waits for a change unless changed is nil. It reports false after Close.
func (f *File) wait(pause time.Duration, changed <-chan struct{}) bool {
	select {
	case <-f.done:
		return false
	case <-time.After(pause):
	}
	if changed == nil {
		return true
	}
	select {
	case <-f.done:
		return false
	case <-changed:
		return true
	}
}

// Close writes the last state. Call it after the manager has stopped.
func (f *File) Close() {
	close(f.done)
	f.running.Wait()
}

// save writes the file if it is out of date, and reports whether it is current now.
func (f *File) save() bool {
	all := f.manager.ToRemember()
	if slices.Equal(all, f.stored) {
		return true
	}
	if err := write(f.path, all); err != nil {
		f.log.Warn("cannot save which sessions are shut down or held down", "file", f.path, "error", err)
		return false
	}
	f.stored = all
	return true
}

func write(path string, all []status.Remembered) error {
	if len(all) == 0 {
		return statefile.Remove(path)
	}
	content := storedFile{Version: formatVersion}
	for _, r := range all {
		content.Sessions = append(content.Sessions, storedSession{
			Peer:         r.Path.Peer,
			Local:        r.Path.Local,
			Interface:    r.Path.Interface,
			Member:       r.Path.Member,
			VRF:          r.Path.VRF,
			Multihop:     r.Path.Multihop,
			Standing:     r.Standing.String(),
			Probation:    r.Probation,
			ProvenFor:    r.ProvenFor,
			Served:       r.Served,
			PeerShutDown: r.PeerShutDown,
		})
	}
	data, err := json.Marshal(content)
	if err != nil {
		return err
	}
	// It is not synced, which would leave a crash of the agent many milliseconds in which to
	// lose the change. After a loss of power without the file, routes wait for their sessions.
	return statefile.Write(path, append(data, '\n'), 0o600, statefile.Crash)
}

func read(path string) ([]status.Remembered, error) {
	var content storedFile
	if err := statefile.ReadJSON(path, formatVersion, maxFileSize, &content); err != nil {
		return nil, err
	}
	var all []status.Remembered
	for _, s := range content.Sessions {
		all = append(all, s.remembered())
	}
	return all, nil
}

func (s storedSession) remembered() status.Remembered {
	r := status.Remembered{
		Path: hal.Path{
			Peer: s.Peer, Local: s.Local, Interface: s.Interface, Member: s.Member, VRF: s.VRF, Multihop: s.Multihop,
		},
		Lasting:      status.Lasting{Probation: s.Probation, ProvenFor: s.ProvenFor, Served: s.Served},
		PeerShutDown: s.PeerShutDown,
	}
	for _, v := range []status.Verdict{status.Usable, status.Failed} {
		if s.Standing == v.String() {
			r.Standing = v
		}
	}
	return r
}
