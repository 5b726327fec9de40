package agent

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/access"
	"github.com/bfd-agent/bfd-agent/agent/internal/control"
	"github.com/bfd-agent/bfd-agent/agent/internal/gnmi"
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
	target := gnmi.New(d.manager, d.store, d.Version)
	local := rpc.NewServer(socketCalls)
	gpb.RegisterGNMIServer(local, target)
	api.RegisterControlServer(local, control.New(d.manager, d.store, d.tracker, d.reload))
	run(local.Serve, local.Stop, limit(l.socket, "socket", socketConnections))
	if l.gnmi != nil {
		server := rpc.NewServer(2*gnmiCalls, d.guard.Credentials(), rpc.LimitCalls(gnmiCalls))
		gpb.RegisterGNMIServer(server, d.guard.Protect(target))
		run(server.Serve, server.Stop, limit(l.gnmi, "gnmi", gnmiConnections))
		d.log.Info("serving gNMI", "address", l.gnmi.Addr().String(), "tls", !d.GNMIInsecure)
	}
	if l.metrics != nil {
		listener := limit(l.metrics, "metrics", metricsConnections)
		server := metrics.NewServer(metrics.Source{
			Manager: d.manager, Version: d.Version, Problems: d.problems, ReloadFailed: d.reloadFailed.Load,
			Listeners: limited,
		})
		run(server.Serve, func() { _ = server.Close() }, listener)
	}
}

// problems lists what keeps the agent from doing its job. A session that is Down
// is none: to report that is the job.
func (d *daemon) problems() (all []string) {
	if err := d.store.Damage(); err != nil {
		all = append(all, err.Error())
	}
	if err := d.manager.Problem(); err != nil {
		all = append(all, err.Error())
	}
	if d.guard != nil {
		if err := d.guard.Problem(); err != nil {
			all = append(all, err.Error())
		}
	}
	if d.frr != nil {
		if err := d.frr.Problem(); err != nil {
			all = append(all, err.Error())
		}
	}
	if d.shell != nil {
		if err := d.shell.Problem(); err != nil {
			all = append(all, strings.Split(err.Error(), "\n")...)
		}
	}
	for _, usage := range d.manager.Usage() {
		if usage.Problem != "" {
			all = append(all, usage.Name+": "+usage.Problem)
		}
	}
	return all
}
