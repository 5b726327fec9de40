// Package zebra takes the place of FRR's bfdd. FRR's routing daemons send their requests
// for sessions, called registrations, to zebra, which relays them to whichever of its
// clients says that it is the BFD daemon. Here each becomes a claim on the manager, and
// its verdict goes back the same way.
//
// A daemon keeps the last status that it was told for as long as it hears nothing else. So
// neither a restart of the agent nor one of zebra touches an adjacency, provided that Down
// is said only of a path that has failed.
//
// The goroutine that calls Run owns everything. One more reads each connection.
package zebra

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/platform/queue"
)

const (
	// redialPause is the wait for a zebra that is away. After refusalPause one that was
	// refused is tried again, in case it has been replaced.
	redialPause  = 100 * time.Millisecond
	refusalPause = 5 * time.Second
	// checkInterval is how often the client looks for a bfdd, and for daemons that have ended.
	checkInterval = time.Second
	// maxReports is how many reports may wait for zebra. Past it the connection is made
	// anew, and every status repeated.
	maxReports = 2 * maxRegistrations
)

// errBFDD is returned while FRR's own BFD daemon runs.
var errBFDD = errors.New("bfdd runs beside the agent, and the two would contradict each other")

type report struct {
	key key
	status.Report
}

// A Client is the agent's side of zebra.
type Client struct {
	registry
	manager *manager.Manager
	reports *queue.Queue[report]
	// overflowed is set when a report is lost.
	overflowed atomic.Bool
	problem    atomic.Pointer[error]
	// heard is set once a daemon has spoken. Until then the last agent's sessions wait for one.
	heard bool
}

// ForAdoption returns the configuration to make the manager with. Its client-grace keeps the
// adopted sessions while the daemons look for zebra, which may have restarted along with the agent.
func ForAdoption(c *config.Config) *config.Config {
	patient := *c
	patient.ClientGrace += reconnectTime
	return &patient
}

// New returns a client that has yet to Run. Grace returns how long a session waits for a
// daemon that has ended.
func New(host Host, m *manager.Manager, grace func() time.Duration, log *slog.Logger) *Client {
	c := &Client{manager: m, reports: queue.New[report](maxReports)}
	notify := func(k key, r status.Report) {
		queued := c.reports.Put(report{k, r})
		if !queued {
			c.overflowed.Store(true)
		}
	}
	c.registry = registry{
		host: host, log: log, grace: grace, began: time.Now(),
		newClaims:     func() *manager.Claims[key] { return manager.NewClaims(m, notify) },
		daemons:       map[processID]*daemon{},
		acquaintances: map[processID]bool{},
		byPeer:        map[netip.Addr][]*record{},
	}
	return c
}

// Problem returns why FRR's daemons are not served, or nil. Any goroutine may call it.
func (c *Client) Problem() error {
	if problem := c.problem.Load(); problem != nil {
		return *problem
	}
	return nil
}

// Run serves zebra, whenever there is one, until ctx ends.
func (c *Client) Run(ctx context.Context) {
	for {
		err := c.connect(ctx)
		if ctx.Err() != nil {
			return
		}
		pause := c.noteFailure(err)
		c.takeReports() // the replay on the next connection has them told
		c.giveUpWaiting()
		c.abandonEnded()
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// noteFailure publishes why there is no connection, and returns when to try again.
func (c *Client) noteFailure(cause error) (pause time.Duration) {
	problem := fmt.Errorf("FRR's zebra is out of reach: %w", cause)
	level := slog.LevelWarn
	pause = redialPause
	switch {
	case errors.Is(cause, errBFDD):
		problem = cause
		level = slog.LevelError
		pause = checkInterval
		for pid := range c.daemons {
			c.forget(pid, 0) // their paths are bfdd's now
		}
	case errors.Is(cause, errUnconfirmed), errors.Is(cause, errForeign):
		problem = fmt.Errorf("FRR's zebra is refused: %w; with another release, use bfdd and --frr-dplane", cause)
		level = slog.LevelError
		pause = refusalPause
	}
	old := c.problem.Swap(&problem)
	if old == nil || (*old).Error() != problem.Error() {
		c.log.Log(context.Background(), level, "FRR's daemons are not served", "error", problem)
	}
	return pause
}

// CheckForBFDD returns an error if FRR's own BFD daemon runs.
func CheckForBFDD(host Host) error {
	if socket := host.BFDD(); socket != "" {
		return fmt.Errorf("%w; set bfdd=no in /etc/frr/daemons, and stop the one that listens on %s", errBFDD, socket)
	}
	return nil
}
