package agent

import (
	"context"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/frr"
	"github.com/bfd-agent/bfd-agent/agent/internal/gateways"
	"github.com/bfd-agent/bfd-agent/agent/internal/hooks"
	"github.com/bfd-agent/bfd-agent/agent/internal/lag"
	"github.com/bfd-agent/bfd-agent/agent/internal/recorder"
	"github.com/bfd-agent/bfd-agent/agent/internal/static"
	"github.com/bfd-agent/bfd-agent/agent/internal/track"
	"github.com/bfd-agent/bfd-agent/agent/internal/verdicts"
	"github.com/bfd-agent/bfd-agent/agent/internal/zebra"
	"github.com/bfd-agent/bfd-agent/platform"
)

// startFollowers has the configuration claim its sessions, and starts the manager.
func (d *daemon) startFollowers(k kernel) error {
	tracker, err := track.New(d.manager, k.network, k.openRouter, d.log)
	if err != nil {
		return err
	}
	d.tracker = tracker
	d.recorder = recorder.Start(d.journal, d.manager, tracker.Moves())
	d.atStop(func(bool) { d.recorder.Close() })
	d.atStop(tracker.Close)
	lags := lag.New(d.manager, k.lags, d.journal.Add, d.log)
	d.lags = lags
	d.atStop(lags.Close)
	commands := hooks.New(d.manager, d.log)
	d.atStop(func(bool) { commands.Close() })
	sessions := static.New(d.manager)

	configure := func(c *config.Config) {
		d.manager.Atomically(func() {
			d.manager.Configure(c)
			sessions.Configure(c)
			lags.Configure(c)
			tracker.Configure(c)
			commands.Configure(c)
		})
	}
	openRouter := func(changed func(platform.RouteKey)) (gateways.Router, error) { return k.openRouter(changed) }
	finder, err := gateways.New(k.network, openRouter, configure, d.log)
	if err != nil {
		return err
	}
	d.atStop(func(bool) { finder.Close() })

	stop := k.follow(func() {
		d.manager.SetHost(host{k.network})
		finder.HostChanged()
		tracker.HostChanged()
		lags.HostChanged()
	})
	d.atStop(func(bool) { stop() })
	d.manager.SetHost(host{k.network})

	remembered := verdicts.Open(d.StateDir, d.manager, d.log)
	d.store.Follow(finder.Configure)
	d.manager.Start()
	remembered.Follow()
	d.atStop(func(bool) { remembered.Close() })

	d.startFRR()
	d.startShell()
	return nil
}

// An frrClient serves FRR's daemons, through zebra or through bfdd.
type frrClient interface {
	Run(context.Context)
	Problem() error
}

func (d *daemon) zebraHost() zebra.Linux {
	return zebra.Linux{Socket: strings.TrimPrefix(d.FRRZebra, "unix:"), Proc: "/proc", Network: d.network}
}

// startFRR serves FRR, if that is asked for.
func (d *daemon) startFRR() {
	grace := func() time.Duration { return d.store.Config().ClientGrace }
	if d.FRRZebra != "" {
		d.frr = zebra.New(d.zebraHost(), d.manager, grace, d.log)
	}
	if socket, ok := strings.CutPrefix(d.FRRDataPlane, "unix:"); ok {
		d.log.Warn("bfdd does not tell its data plane of authentication, so a peer or profile " +
			"that has it runs without; use --frr-zebra and --frr-vty for those")
		d.frr = frr.New(socket, d.manager, grace, d.log)
	}
	if d.frr != nil {
		d.runUntilStop(d.frr.Run)
	}
}

// startShell answers vtysh, if that is asked for.
func (d *daemon) startShell() {
	if d.shell == nil {
		return
	}
	zebraAway := func() bool { return d.frr != nil && d.frr.Problem() != nil }
	d.shell.Start(d.manager, zebraAway)
	d.atStop(func(bool) { d.shell.Close() })
}
