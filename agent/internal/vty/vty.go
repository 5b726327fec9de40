// Package vty answers FRR's shell, vtysh, in the place of bfdd. It shows the agent's sessions as bfdd
// would, and hands the peers and profiles that are configured there to the store.
//
// One goroutine tends the socket and watches FRR, and each client has one of its own. None of
// them holds a lock while it waits for a client.
package vty

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
)

const (
	maxClients = 256
	// tendInterval is how often the socket and FRR are looked at. While FRR is away it is hurriedInterval,
	// since its start script sends the configuration a moment after it has made the socket's directory.
	tendInterval    = time.Second
	hurriedInterval = 100 * time.Millisecond
)

// A Server is the agent's side of vtysh.
type Server struct {
	keeper *keeper
	socket socket
	log    *slog.Logger

	viewer  viewer
	running sync.WaitGroup
	stop    context.CancelFunc
}

// Outlets are where a Server tells what it does.
type Outlets struct {
	Publish func(*config.FRR)
	Record  func(...*journal.Record)
	Log     *slog.Logger
}

// Open reads what FRR had configured, and publishes that, as it will each change.
func Open(path, stateDir string, out Outlets) *Server {
	frr := installationOf(path)
	return &Server{
		keeper: openKeeper(filepath.Join(stateDir, stateFile), frr, out, time.Now()),
		socket: socket{path: path, frr: frr, log: out.Log},
		log:    out.Log,
	}
}

// Start serves until Close. ZebraAway says whether FRR may have stopped.
func (s *Server) Start(m *manager.Manager, zebraAway func() bool) {
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	s.viewer.manager = m
	s.listen()
	s.running.Go(func() {
		defer s.socket.close()
		for {
			pause := tendInterval
			if zebraAway() || s.socket.listener == nil {
				pause = hurriedInterval
			}
			select {
			case <-ctx.Done():
				return
			case <-time.After(pause):
			}
			s.listen()
			s.keeper.review(time.Now(), zebraAway())
		}
	})
}

// Close removes the socket, and ends its connections.
func (s *Server) Close() {
	s.stop()
	s.running.Wait()
}

// Problem returns what keeps FRR's configuration from being served, or nil. Any goroutine may call it.
func (s *Server) Problem() error { return errors.Join(s.socket.problem.get(), s.keeper.problem.get()) }

// listen makes the socket, unless it is there.
func (s *Server) listen() {
	listener := s.socket.renew()
	if listener != nil {
		s.running.Go(func() { s.accept(listener) })
	}
}

func (s *Server) accept(listener net.Listener) {
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			time.Sleep(hurriedInterval) // the process is out of descriptors
			continue
		}
		s.running.Go(func() { newShell(s.keeper, &s.viewer, s.log).serve(conn) })
	}
}

// A problem is what is wrong at present. Any goroutine may read it.
type problem struct{ current atomic.Pointer[error] }

func (p *problem) get() error {
	if err := p.current.Load(); err != nil {
		return *err
	}
	return nil
}

// set logs a problem that is new.
func (p *problem) set(err error, log *slog.Logger) {
	old := p.get()
	p.current.Store(&err)
	if err != nil && (old == nil || old.Error() != err.Error()) {
		log.Warn("FRR's configuration is not served in full", "error", err)
	}
}
