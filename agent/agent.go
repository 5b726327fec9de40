// Package agent assembles the daemon and runs it.
//
// Each of its functions owns the process while it runs: its signals, its
// priority and its standard error. Call one of them, once, from main.
package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/access"
	"github.com/bfd-agent/bfd-agent/agent/internal/cards"
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/health"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
	"github.com/bfd-agent/bfd-agent/agent/internal/lag"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/process"
	"github.com/bfd-agent/bfd-agent/agent/internal/recorder"
	"github.com/bfd-agent/bfd-agent/agent/internal/store"
	"github.com/bfd-agent/bfd-agent/agent/internal/track"
	"github.com/bfd-agent/bfd-agent/agent/internal/vty"
	"github.com/bfd-agent/bfd-agent/agent/internal/zebra"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/auto"
	"github.com/bfd-agent/bfd-agent/hal/ebpf"
	"github.com/bfd-agent/bfd-agent/hal/remote"
	"github.com/bfd-agent/bfd-agent/hal/software"
	"github.com/bfd-agent/bfd-agent/hal/sonic"
	"github.com/bfd-agent/bfd-agent/platform"
)

// Options are the flags of bfd-agent. An empty address turns its listener off.
type Options struct {
	Config, StateDir, Socket string
	HAL                      string
	GNMIListen               string
	GNMIInsecure             bool
	MetricsListen            string
	FRRDataPlane             string // unix:PATH
	SONiCDatabases           string // SONiC's database_config.json
	LogFormat                string // text or json
	Version                  string
	FRRZebra                 string // unix:PATH
	FRRVty                   string // unix:PATH
	WatchConfig              bool
}

// A daemon is a running agent.
type daemon struct {
	Options
	log     *slog.Logger
	network *platform.Network
	store   *store.Store
	guard   *access.Guard   // nil without a gNMI listener
	chassis *remote.Chassis // nil under SONiC
	manager *manager.Manager
	tracker *track.Tracker
	lags    *lag.LAGs
	frr     frrClient   // nil without FRR
	shell   *vty.Server // nil without --frr-vty

	journal  *journal.Journal
	recorder *recorder.Recorder
	recent   health.Recent
	// ending says why the agent ends, for the journal.
	ending string

	// stops undo the start, the last first. Each is told whether it is a handover.
	stops []func(handover bool)

	reloading sync.Mutex
	refusal   atomic.Pointer[error] // of the last reload
}

// Run runs the agent until a signal ends it.
func Run(o Options) error {
	if err := o.validate(); err != nil {
		return err
	}
	p, err := process.Start(o.LogFormat)
	if err != nil {
		return err
	}
	defer p.Close()
	d := &daemon{Options: o, log: p.Log}
	// A start that fails leaves what an earlier agent handed over.
	handover := true
	defer func() { d.stop(handover) }()
	if err := d.start(p); err != nil {
		d.ending = "the start failed: " + err.Error()
		return err
	}
	d.log.Info("ready", "version", o.Version, "sessions", len(d.manager.View().Sessions), "socket", o.Socket)
	handover = p.Serve(func() { _, _ = d.reload("SIGHUP") }, d.manager.Ping) // reload logs its outcome
	d.ending = "stopped by a signal, and sessions say AdminDown"
	if handover {
		d.ending = "stopped by SIGUSR2, and sessions are left for the next agent"
	}
	return nil
}

func (o Options) validate() error {
	if o.HAL != "auto" && o.HAL != "software" && o.HAL != "ebpf" && o.HAL != "sonic" {
		return fmt.Errorf("--hal: %q is not one of auto, software, ebpf, sonic", o.HAL)
	}
	if o.FRRZebra != "" && o.FRRDataPlane != "" {
		return errors.New("--frr-zebra takes the place of bfdd, and --frr-dplane needs one; give only one of them")
	}
	if o.FRRVty != "" && o.FRRDataPlane != "" {
		return errors.New("--frr-vty takes the place of bfdd, and --frr-dplane needs one; give only one of them")
	}
	return errors.Join(
		checkUnixAddress("--frr-zebra", o.FRRZebra),
		checkUnixAddress("--frr-vty", o.FRRVty),
		checkUnixAddress("--frr-dplane", o.FRRDataPlane))
}

func checkUnixAddress(flag, address string) error {
	const maxPath = 107 // of a struct sockaddr_un
	path, ok := strings.CutPrefix(address, "unix:")
	switch {
	case address != "" && (!ok || path == ""):
		return fmt.Errorf("%s: %q is not unix:PATH", flag, address)
	case len(path) > maxPath:
		return fmt.Errorf("%s: the path is longer than a socket's limit of %d bytes", flag, maxPath)
	}
	return nil
}

// load reads the configuration file, and checks it against the flags.
func (o Options) load() (*config.Config, error) {
	file, err := config.Load(o.Config)
	if err == nil && o.HAL == "sonic" && len(file.Cards) > 0 {
		return nil, fmt.Errorf("%s: cards cannot be used with --hal sonic", o.Config)
	}
	return file, err
}

// Check validates the configuration file, and returns a summary of it.
func Check(o Options) (string, error) {
	if err := o.validate(); err != nil {
		return "", err
	}
	c, err := o.load()
	if err != nil {
		return "", err
	}
	summary := fmt.Sprintf("%s is valid: sessions %d, routes %d, rules %d, hooks %d",
		o.Config, len(c.Sessions), len(c.Routes), len(c.Rules), len(c.Hooks))
	for _, warning := range c.Warnings {
		summary += "\nwarning: " + warning
	}
	return summary, nil
}

func (d *daemon) atStop(stop func(handover bool)) { d.stops = append(d.stops, stop) }

// runUntilStop runs work beside the rest. The agent's stop cancels it, and waits for it.
func (d *daemon) runUntilStop(work func(context.Context)) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { work(ctx) })
	d.atStop(func(bool) {
		cancel()
		running.Wait()
	})
}

func (d *daemon) stop(handover bool) {
	for _, stop := range slices.Backward(d.stops) {
		stop(handover)
	}
}

// start does all that can fail for an ordinary reason before it touches sessions.
func (d *daemon) start(p *process.Process) error {
	loaded := versionOf(d.Config)
	file, err := d.load()
	if err != nil {
		return err
	}
	if err := p.LockNamespace(); err != nil {
		return err
	}
	if err := p.LockDirectory(d.StateDir); err != nil {
		return err
	}
	d.store = store.Open(d.StateDir, file, d.log)
	d.logWarnings(d.store.Config().Warnings)
	d.openJournal()
	listeners, err := d.listen()
	if err != nil {
		return err
	}
	d.linkJournal()
	commitAccess, err := d.prepareAccess(file)
	if err != nil {
		return err
	}
	commitAccess()
	d.network, err = platform.OpenNetwork()
	if err != nil {
		return err
	}
	d.atStop(func(bool) { d.network.Close() })
	h, err := d.openHAL()
	if errors.Is(err, syscall.EADDRINUSE) && d.FRRZebra != "" {
		return cmp.Or(zebra.CheckForBFDD(d.zebraHost()), err)
	}
	if err != nil {
		return err
	}
	if socket, ok := strings.CutPrefix(d.FRRVty, "unix:"); ok {
		outlets := vty.Outlets{Publish: d.store.SetFRR, Record: d.journal.Add, Log: d.log}
		d.shell = vty.Open(socket, d.StateDir, outlets) // the survivors need its profiles
	}
	d.manager = manager.New(h, d.adoptionConfig(), d.log)
	if err := d.startFollowers(linuxKernel(d.network)); err != nil {
		d.manager.Stop(true)
		return err
	}
	d.serve(listeners)
	// It stops before the rest, so that clients which are cut off release nothing.
	d.atStop(d.manager.Stop)
	if d.WatchConfig {
		d.watchConfig(loaded)
	}
	return nil
}

// adoptionConfig returns the configuration under which the last agent's sessions wait for their clients.
func (d *daemon) adoptionConfig() *config.Config {
	if d.FRRZebra != "" {
		return zebra.ForAdoption(d.store.Config())
	}
	return d.store.Config()
}

func (d *daemon) openHAL() (hal.HAL, error) {
	c := d.adoptionConfig()
	if d.HAL == "sonic" {
		h, err := sonic.Open(d.network, d.log, sonic.Options{Databases: d.SONiCDatabases, Grace: c.ClientGrace})
		if err == nil {
			d.atStop(func(handover bool) { closeHAL(h, handover, d.log) })
		}
		return h, err
	}
	// The cards' files are read first, so that a bad one changes nothing.
	addCards, err := remote.PrepareCards(cards.Of(c))
	if err != nil {
		return nil, err
	}
	local, err := auto.OpenWith(d.HAL, d.network, d.log, ebpf.Options{
		OrphanTimeout: func() time.Duration { return d.store.Config().OrphanTimeout },
		Guard:         d.FRRDataPlane != "",
	}, software.Handover{Dir: d.StateDir})
	if err != nil {
		return nil, err
	}
	d.chassis = remote.NewChassis(local, d.log)
	addCards(d.chassis)
	boxes := cards.Follow(d.chassis, d.StateDir, d.log)
	d.atStop(func(bool) { boxes.Close() })
	d.atStop(func(handover bool) { closeHAL(d.chassis, handover, d.log) })
	return d.chassis, nil
}

func closeHAL(h hal.HAL, handover bool, log *slog.Logger) {
	end := h.Close
	if adopter, ok := h.(hal.Adopter); ok && handover {
		end = adopter.Detach
	}
	if err := end(); err != nil {
		log.Error("the HAL did not stop cleanly; run bfd-agent --cleanup", "error", err)
	}
}
