// Package process is what a daemon owes its host: signals, systemd's
// notifications, priority, locks, listeners and a log that never blocks.
//
// A Process belongs to the goroutine that runs main.
package process

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
)

// A Process is the running program.
type Process struct {
	Log *slog.Logger

	output        *logWriter
	stops, reload chan os.Signal
	locks         []io.Closer
}

// Start takes over the signals, so that one that comes during start-up is kept
// for Serve. LogFormat is text or json.
func Start(logFormat string) (*Process, error) {
	p := &Process{output: newLogWriter(os.Stderr), stops: make(chan os.Signal, 1), reload: make(chan os.Signal, 1)}
	switch logFormat {
	case "text", "":
		p.Log = slog.New(newFloodGuard(slog.NewTextHandler(p.output, nil)))
	case "json":
		p.Log = slog.New(newFloodGuard(slog.NewJSONHandler(p.output, nil)))
	default:
		return nil, fmt.Errorf("--log-format: %q is neither text nor json", logFormat)
	}
	go p.output.run(context.Background(), p.Log)
	signal.Notify(p.stops, syscall.SIGTERM, syscall.SIGINT, syscall.SIGUSR2)
	signal.Notify(p.reload, syscall.SIGHUP)
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // a log reader that goes must not end the agent
	tune()
	return p, nil
}

// Serve says that the program is ready, and waits for the signal that ends it. It
// reports whether that asks for a handover. It calls reload on SIGHUP, and alive
// before each sign of life to systemd's watchdog.
func (p *Process) Serve(reload, alive func()) (handover bool) {
	notify := func(state string) { _, _ = daemon.SdNotify(false, state) } // there may be no systemd
	var watchdog <-chan time.Time
	if interval, err := daemon.SdWatchdogEnabled(false); err == nil && interval > 0 {
		watchdog = time.Tick(interval / 3)
	}
	// A long reload holds up neither the watchdog nor the end.
	go func() {
		for range p.reload {
			notify(daemon.SdNotifyReloading)
			reload()
			returnMemorySoon()
			notify(daemon.SdNotifyReady)
		}
	}()
	notify(daemon.SdNotifyReady)
	returnMemorySoon()
	for {
		select {
		case <-watchdog:
			alive()
			notify(daemon.SdNotifyWatchdog)
		case s := <-p.stops:
			notify(daemon.SdNotifyStopping)
			handover = s == syscall.SIGUSR2
			if handover {
				p.Log.Info("handing over: sessions are left for the next agent")
			} else {
				p.Log.Info("stopping: sessions say AdminDown", "signal", s.String())
			}
			return handover
		}
	}
}

// Close flushes the log and releases the locks.
func (p *Process) Close() {
	p.output.flush()
	for _, lock := range p.locks {
		_ = lock.Close()
	}
}
