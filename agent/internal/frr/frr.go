// Package frr is the BFD data plane of FRR's bfdd: the sessions that BGP, OSPF
// and IS-IS ask bfdd for become claims on the manager.
//
// bfdd spreads its sessions over the connections that are open, and loses messages
// when too many are for one connection at once. pool.go makes up for that.
//
// The goroutine that calls Run owns everything. Each connection has one more that
// reads, and one that writes.
package frr

import (
	"context"
	"log/slog"
	"net"
	"sync/atomic"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
)

// redialPause is short because a bfdd without a data plane soon starts
// sending packets of its own.
const redialPause = 50 * time.Millisecond

// A DataPlane is the agent's side of bfdd.
type DataPlane struct {
	dial    func(context.Context) (net.Conn, error)
	manager *manager.Manager
	grace   func() time.Duration
	log     *slog.Logger
	problem atomic.Pointer[error]
}

// New returns the data plane of the bfdd that listens on a Unix socket. Grace returns
// how long sessions wait for bfdd to come back.
func New(socket string, m *manager.Manager, grace func() time.Duration, log *slog.Logger) *DataPlane {
	dial := func(ctx context.Context) (net.Conn, error) { return new(net.Dialer).DialContext(ctx, "unix", socket) }
	return &DataPlane{dial: dial, manager: m, grace: grace, log: log}
}

// Problem returns why some session of bfdd's does not run, or nil. Any goroutine may call it.
func (d *DataPlane) Problem() error {
	if problem := d.problem.Load(); problem != nil {
		return *problem
	}
	return nil
}

// Run serves bfdd, whenever there is one, until ctx ends.
func (d *DataPlane) Run(ctx context.Context) {
	for waiting := false; ctx.Err() == nil; {
		connected, err := d.connect(ctx)
		switch {
		case ctx.Err() != nil:
		case connected:
			d.log.Warn("lost bfdd; its sessions wait for it", "grace", d.grace(), "error", err)
			waiting = true
		case !waiting:
			d.log.Info("waiting for bfdd", "error", err)
			waiting = true
		}
		select {
		case <-ctx.Done():
		case <-time.After(redialPause):
		}
	}
}

// connect serves one run of bfdd.
func (d *DataPlane) connect(ctx context.Context) (connected bool, err error) {
	p := newPool(ctx, d)
	defer p.close()
	if err := p.open(); err != nil {
		return false, err
	}
	d.log.Info("connected to bfdd")
	return true, p.serve()
}
