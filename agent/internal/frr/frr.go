// Package frr is the BFD data plane of FRR's bfdd: the sessions that BGP, OSPF
// and IS-IS ask bfdd for become claims on the manager.
//
// Each connection has a goroutine that reads and owns its claims, and one that
// writes.
package frr

import (
	"bufio"
	"context"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
)

const (
	// redialPause is short because a bfdd without a data plane soon starts
	// sending packets of its own.
	redialPause = 50 * time.Millisecond

	// bfdd deletes its sessions as it stops, and its protocols delete and add
	// them as they restart. So a deleted session waits this long, and for the
	// whole client-grace if the connection ends meanwhile.
	deleteGrace = 2 * time.Second

	// bfdd 8.4 hands a new connection only as many sessions as fit its buffer,
	// and keeps the rest for the next connection. So one that has been given
	// that many is followed by another.
	sessionsPerBurst = 58
	maxConnections   = 256

	// maxBacklog is how many bytes may wait for bfdd. Past it the connection is
	// made anew, and every state repeated.
	maxBacklog = 16 << 20
)

type dataPlane struct {
	socket  string
	manager *manager.Manager
	grace   func() time.Duration
	log     *slog.Logger
}

// Run serves the bfdd that listens on a Unix socket, whenever there is one,
// until ctx ends. Grace returns how long sessions wait for it to come back.
func Run(ctx context.Context, socket string, m *manager.Manager, grace func() time.Duration, log *slog.Logger) {
	d := &dataPlane{socket: socket, manager: m, grace: grace, log: log}
	for waiting := false; ctx.Err() == nil; {
		connected, err := d.connect(ctx, 1)
		switch {
		case ctx.Err() != nil:
		case connected:
			log.Warn("lost bfdd; its sessions wait for it", "grace", grace(), "error", err)
			waiting = true
		case !waiting:
			log.Info("waiting for bfdd", "error", err)
			waiting = true
		}
		select {
		case <-ctx.Done():
		case <-time.After(redialPause):
		}
	}
}

// connect serves the nth connection and those that follow it. They end together.
func (d *dataPlane) connect(ctx context.Context, n int) (connected bool, err error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", d.socket)
	if err != nil {
		return false, err
	}
	if n == 1 {
		d.log.Info("connected to bfdd", "socket", d.socket)
	}
	ctx, cancel := context.WithCancel(ctx)
	c := d.newConnection(cancel)
	var running sync.WaitGroup
	running.Go(func() { c.write(ctx, conn) })
	context.AfterFunc(ctx, func() { _ = conn.Close() })

	followed := n == maxConnections
	for r := bufio.NewReaderSize(conn, 64<<10); err == nil; {
		var m message
		m, err = readMessage(r)
		if err == nil {
			err = c.handle(m)
		}
		if len(c.sessions) >= sessionsPerBurst && !followed {
			followed = true
			running.Go(func() {
				_, _ = d.connect(ctx, n+1) // whatever ended it ends this one too
				cancel()
			})
		}
	}
	cancel()
	c.claims.Close(d.grace())
	running.Wait()
	return true, err
}
