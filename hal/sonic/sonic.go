// Package sonic runs sessions in the BFD engine of a switch ASIC under SONiC. It
// asks orchagent for them through APPL_DB, and follows them in STATE_DB. The ASIC
// runs the whole state machine, so this HAL is a hal.Autonomous.
//
// Run and Remove only note what is wanted. One goroutine compares that with what
// Redis holds, whenever either changes and once a second (keeper.go, reconcile.go).
// A session's entry is its request in APPL_DB, and its row is its state in STATE_DB.
// Other programs use the same keys, so our entries bear a mark.
package sonic

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
)

// capacity bounds our own tables. SONiC does not tell the ASIC's.
const capacity = 16384

// Options are the backend's settings.
type Options struct {
	// Databases names SONiC's database_config.json. If it is empty that file is
	// looked for in its usual place, and without one Redis is at 127.0.0.1:6379.
	Databases string
	// Grace is how long an earlier agent's sessions are left as they are, for
	// their clients to return.
	Grace time.Duration
}

type backend struct {
	table   *paths.Table // resolves addresses and MACs; it is told nothing else
	db      *databases
	network *platform.Network
	log     *slog.Logger
	events  chan hal.Event

	wake    chan struct{}
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu       sync.Mutex
	requests map[wire.Discriminator]request
	changed  map[wire.Discriminator]bool
	touched  map[key]bool // in STATE_DB
	// setByOthers has the keys that another program has set, until our mark is off them.
	setByOthers map[key]bool
	problem     string
}

// A request is a session as it is wanted.
type request struct {
	hal.Intent
	route paths.Route
}

// Open starts the backend. Redis need not be there yet. The result is also a
// hal.Autonomous and a hal.Adopter.
func Open(network *platform.Network, log *slog.Logger, options Options) (hal.HAL, error) {
	db, err := openDatabases(options.Databases)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	b := &backend{
		db:          db,
		network:     network,
		log:         log,
		events:      make(chan hal.Event, paths.EventQueue),
		wake:        make(chan struct{}, 1),
		cancel:      cancel,
		requests:    map[wire.Discriminator]request{},
		changed:     map[wire.Discriminator]bool{},
		touched:     map[key]bool{},
		setByOthers: map[key]bool{},
	}
	limits := b.Capabilities()
	resolved := make(chan hal.Event)
	limits.Capacity = capacity
	b.table = paths.NewASICTable(limits, network, b, resolved)
	b.running.Go(func() { newKeeper(b, options.Grace).run(ctx, resolved) })
	b.running.Go(func() { db.watchRows(ctx, func(k key) { b.update(func() { b.touched[k] = true }) }) })
	b.running.Go(func() { db.watchSets(ctx, func(k key) { b.update(func() { b.setByOthers[k] = true }) }) })
	log.Info("sessions run in the ASIC", "hal", "sonic", "reason", "as asked")
	return b, nil
}

// update changes the backend under its lock, and wakes the keeper.
func (b *backend) update(change func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	change()
	select {
	case b.wake <- struct{}{}:
	default:
	}
}

func (b *backend) Capabilities() hal.Capabilities {
	return hal.Capabilities{
		Name:        "sonic",
		MinInterval: time.Millisecond,
		Features:    hal.FeatureVRF | hal.FeatureMultihop | hal.FeatureDurable | hal.FeatureDSCP,
	}
}

// Run implements hal.Autonomous.
func (b *backend) Run(i hal.Intent) error {
	err := refusal(i)
	if err == nil {
		b.update(func() {
			b.requests[i.ID] = request{i, b.requests[i.ID].route}
			b.changed[i.ID] = true
		})
		// Up keeps the table from probing a neighbour that it knows.
		packet := wire.Packet{MyDiscriminator: i.ID, State: wire.Up}
		err = b.table.Program(hal.Session{
			Path: i.Path, Packet: packet, PadTo: i.PadTo, Auth: i.Auth, DSCP: i.DSCP, HostStack: i.HostStack,
		})
	}
	if err != nil {
		_ = b.Remove(i.ID) // which cannot fail
	}
	return err
}

func refusal(i hal.Intent) error {
	what := ""
	switch {
	case i.Shutdown:
		what = "shutdown, which needs AdminDown,"
	case i.LocalDiscriminator != 0 || i.PeerDiscriminator != 0:
		what = "a static discriminator"
	case i.MinTTL > 1 && !i.MinTTLOptional:
		what = "min-ttl"
	case i.TX%time.Millisecond != 0 || i.RX%time.Millisecond != 0:
		what = "an interval that is not whole milliseconds"
	default:
		return nil
	}
	return fmt.Errorf("%s is %w by the sonic HAL", what, hal.ErrUnsupported)
}

func (b *backend) Admit(paths.Route) error { return nil }

// isPort reports whether a route leaves by a physical port. Given a MAC, orchagent can
// send by no other kind of interface, and would give the ASIC a null port.
func (b *backend) isPort(r paths.Route) bool {
	link, _ := b.network.Link(r.Link)
	return !slices.Contains([]string{"team", "bond", "bridge", "vlan"}, link.Kind)
}

func (b *backend) Install(e *paths.Entry, _ hal.Session, _ paths.Route) error {
	id := e.ID
	b.update(func() {
		b.requests[id] = request{b.requests[id].Intent, e.Route()}
		b.changed[id] = true
	})
	return nil
}

// Installed has nothing to keep, as Install reads only the route.
func (b *backend) Installed(*paths.Entry) (hal.Session, error) { return hal.Session{}, nil }

func (b *backend) Uninstall(*paths.Entry) error { return nil }

func (b *backend) Remove(id wire.Discriminator) error {
	err := b.table.Remove(id)
	b.update(func() {
		delete(b.requests, id)
		b.changed[id] = true
	})
	return err
}

var errAutonomous = fmt.Errorf("a state machine outside the ASIC is %w by the sonic HAL", hal.ErrUnsupported)

func (b *backend) Program(hal.Session) error { return errAutonomous }

func (b *backend) Send(wire.Packet) error { return errAutonomous }

// Counters has none: SONiC does not report them.
func (b *backend) Counters([]wire.Discriminator) map[wire.Discriminator]hal.Counters { return nil }

func (b *backend) Usage() []hal.Usage {
	b.mu.Lock()
	defer b.mu.Unlock()
	return []hal.Usage{{Capabilities: b.Capabilities(), Sessions: len(b.requests), Problem: b.problem}}
}

func (b *backend) Events() <-chan hal.Event { return b.events }

// Survivors has none to hand over. Run finds a running session by its path.
func (b *backend) Survivors() []hal.Session { return nil }

func (b *backend) Detach() error {
	b.stop()
	return errors.Join(b.db.disown(b.setByOthers), b.db.close())
}

func (b *backend) Close() error {
	b.stop()
	err := b.db.disown(b.setByOthers)
	if err == nil {
		err = b.db.deleteAll()
	}
	return errors.Join(err, b.db.close())
}

// Cleanup deletes the sessions that a dead agent left. Its argument is as
// Options.Databases.
func Cleanup(databases string) error {
	db, err := openDatabases(databases)
	if err != nil {
		return err
	}
	return errors.Join(db.deleteAll(), db.close())
}

func (b *backend) stop() {
	b.table.Stop()
	b.cancel()
	b.running.Wait()
}
