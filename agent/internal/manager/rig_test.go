package manager

import (
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// A rig is a manager on a fake HAL and a fake clock.
type rig struct {
	*testing.T
	*Manager
	fake *haltest.Fake
	file string
}

func run(t *testing.T, capacity int, file string, test func(*rig)) {
	labtest.Bubble(t, func(t *testing.T) {
		r := &rig{T: t, fake: haltest.NewFake(capacity), file: file}
		r.open()
		r.Start()
		defer func() { r.Stop(false) }()
		test(r)
	})
}

func (r *rig) open() {
	c, err := config.Parse("f.yaml", []byte(r.file))
	labtest.Must(r, err)
	r.Manager = New(r.fake, c, slog.New(slog.DiscardHandler))
}

// restart hands over to a new manager, for which the clients claim their sessions again.
func (r *rig) restart(clients ...*client) {
	r.Stop(true)
	r.open()
	for _, c := range clients {
		c.claim()
	}
	r.Start()
	synctest.Wait()
}

// request asks for a session on eth0, unless settings say otherwise. An empty value leaves a key out.
func (r *rig) request(origin plan.Origin, peer string, settings ...string) plan.Request {
	values := config.Values{"peer": peer, "interface": "eth0"}
	for pair := range slices.Chunk(settings, 2) {
		values[pair[0]] = pair[1]
		if pair[1] == "" {
			delete(values, pair[0])
		}
	}
	e, err := config.ParseSession(values)
	labtest.Must(r, err)
	return plan.Request{Client: status.Client{Name: fmt.Sprint(origin, settings)}, Origin: origin, Entry: e}
}

// A client has one claim, and keeps what it is told.
type client struct {
	rig     *rig
	request plan.Request
	claims  *Claims[int]

	mu       sync.Mutex
	last     status.Report
	verdicts []status.Verdict // each that differs from the one before
}

func (r *rig) hold(request plan.Request) *client {
	c := &client{rig: r, request: request}
	c.claim()
	synctest.Wait()
	return c
}

func (c *client) claim() {
	c.verdicts = nil
	c.claims = NewClaims(c.rig.Manager, func(_ int, report status.Report) {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.last = report
		c.verdicts = slices.Compact(append(c.verdicts, report.Verdict))
	})
	c.claims.Put(0, c.request)
}

func (c *client) change(request plan.Request) {
	c.request = request
	c.claims.Replace(map[int]plan.Request{0: request})
	synctest.Wait()
}

func (c *client) leave(grace time.Duration) {
	c.claims.Close(grace)
	synctest.Wait()
}

func (c *client) report() status.Report {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.last
}

func (c *client) status() *status.Status { return c.report().Status }

// expect checks the verdicts that the client was given since the last call.
func (c *client) expect(want ...status.Verdict) {
	c.rig.Helper()
	c.mu.Lock()
	defer c.mu.Unlock()
	if !slices.Equal(c.verdicts, want) {
		c.rig.Errorf("the verdicts were %v, want %v", c.verdicts, want)
	}
	c.verdicts = nil
}

func (c *client) programmed() hal.Session {
	s, _ := c.rig.fake.Session(c.status().ID)
	return s
}

func (c *client) raise(event hal.Event) {
	event.ID = c.status().ID
	c.rig.fake.Raise(event)
	synctest.Wait()
}

func (c *client) hear(state wire.State) {
	c.raise(hal.Event{Kind: hal.Received, Packet: wire.Packet{
		State: state, DetectMult: 3, MyDiscriminator: 9, YourDiscriminator: c.status().ID,
		DesiredMinTx: time.Second, RequiredMinRx: time.Millisecond,
	}})
}

func (c *client) expire() { c.raise(hal.Event{Kind: hal.Expired, Epoch: c.programmed().Epoch + 1}) }

func (c *client) locate(l hal.Location) { c.raise(hal.Event{Kind: hal.PathChanged, Location: &l}) }

// comeUp brings the session Up, on a backend that outlives the agent.
func (c *client) comeUp() {
	c.locate(hal.Location{Backend: "fake", Durable: true, Interface: "eth0", Local: c.status().Path.Local})
	c.hear(wire.Init)
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}
