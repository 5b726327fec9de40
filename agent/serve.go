package agent

import (
	"errors"
	"fmt"
	"net"
	"net/http"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc"

	"github.com/bfd-agent/bfd-agent/agent/internal/access"
	"github.com/bfd-agent/bfd-agent/agent/internal/cards"
	"github.com/bfd-agent/bfd-agent/agent/internal/control"
	"github.com/bfd-agent/bfd-agent/agent/internal/gnmi"
	"github.com/bfd-agent/bfd-agent/agent/internal/health"
	"github.com/bfd-agent/bfd-agent/agent/internal/metrics"
	"github.com/bfd-agent/bfd-agent/agent/internal/process"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
)

// Limits on connections and calls.
const (
	socketConnections  = 1024
	gnmiConnections    = 128
	metricsConnections = 32
	socketCalls        = control.MaxRequests + 256
	gnmiCalls          = 128
)

// Those of listeners that are off are nil.
type listeners struct{ socket, gnmi, metrics net.Listener }

func (d *daemon) listen() (l listeners, err error) {
	d.atStop(func(bool) {
		for _, listener := range []net.Listener{l.socket, l.gnmi, l.metrics} {
			if listener != nil {
				_ = listener.Close() // its server may have done so
			}
		}
	})
	l.socket, err = process.ListenUnix(d.Socket)
	if err != nil {
		return l, fmt.Errorf("--socket: %w", err)
	}
	if d.GNMIListen != "" {
		l.gnmi, err = process.ListenTCP(d.GNMIListen)
		if err != nil {
			return l, fmt.Errorf("--gnmi-listen: %w", err)
		}
		address, _ := l.gnmi.Addr().(*net.TCPAddr)
		d.guard = access.New(access.Listener{
			Loopback: address.IP.IsLoopback(), Plaintext: d.GNMIInsecure, StateDir: d.StateDir,
		}, d.log)
	}
	if d.MetricsListen != "" {
		l.metrics, err = process.ListenTCP(d.MetricsListen)
		if err != nil {
			return l, fmt.Errorf("--metrics-listen: %w", err)
		}
	}
	return l, nil
}

func (d *daemon) serve(l listeners) {
	var limited []*rpc.Listener
	limit := func(listener net.Listener, name string, connections int32) net.Listener {
		wrapped := rpc.Limit(listener, name, connections, d.log)
		limited = append(limited, wrapped)
		return wrapped
	}
	run := func(serve func(net.Listener) error, stop func(), listener net.Listener) {
		go func() {
			err := serve(listener)
			if err != nil && !errors.Is(err, http.ErrServerClosed) && !errors.Is(err, grpc.ErrServerStopped) {
				d.log.Error("a listener has failed", "address", listener.Addr().String(), "error", err)
			}
		}()
		d.atStop(func(bool) { stop() })
	}
	target := gnmi.New(d.manager, d.store, d.journal.Add, d.Version)
	local := rpc.NewServer(socketCalls)
	gpb.RegisterGNMIServer(local, target)
	checker := d.checker()
	control.Register(local, control.Parts{
		Manager: d.manager, Store: d.store, Tracker: d.tracker, Health: checker, Version: d.Version,
		Journal: d.journal, Flush: d.recorder.Flush, Reload: d.reload, Preview: d.previewReload,
	})
	run(local.Serve, local.Stop, limit(l.socket, "socket", socketConnections))
	if l.gnmi != nil {
		server := rpc.NewServer(2*gnmiCalls, d.guard.Credentials(), rpc.LimitCalls(gnmiCalls))
		gpb.RegisterGNMIServer(server, d.guard.Protect(target))
		run(server.Serve, server.Stop, limit(l.gnmi, "gnmi", gnmiConnections))
		d.log.Info("serving gNMI", "address", l.gnmi.Addr().String(), "tls", !d.GNMIInsecure)
	}
	if l.metrics != nil {
		listener := limit(l.metrics, "metrics", metricsConnections)
		server := metrics.NewServer(metrics.Source{Health: checker, Version: d.Version, Listeners: limited})
		run(server.Serve, func() { _ = server.Close() }, listener)
	}
}

// checker returns one that asks each part which this agent has.
func (d *daemon) checker() *health.Checker {
	parts := map[health.Kind]func() error{
		health.State:    d.store.Damage,
		health.Unserved: d.manager.Problem,
		health.Reload:   d.reloadProblem,
		health.Journal:  d.journal.Problem,
		health.LAG:      d.lags.Problem,
	}
	if d.guard != nil {
		parts[health.GNMI] = d.guard.Problem
	}
	if d.chassis != nil {
		parts[health.Owed] = func() error { return cards.Owed(d.chassis) }
		parts[health.Certificate] = func() error { return cards.Expiring(d.chassis) }
	}
	if d.frr != nil {
		parts[health.FRR] = d.frr.Problem
	}
	if d.shell != nil {
		parts[health.Vtysh] = d.shell.Problem
	}
	return &health.Checker{Manager: d.manager, Tracker: d.tracker, Recent: &d.recent, Parts: parts}
}
