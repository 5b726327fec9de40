package remote

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/remote/cardapi"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/queue"
)

const (
	redialPause = 200 * time.Millisecond
	// A card is asked every probeInterval whether it is there, and is out of
	// reach if it takes longer than probeTimeout to say.
	probeInterval = time.Second
	probeTimeout  = 2 * time.Second
	// flushTimeout is how long the last commands get at shutdown.
	flushTimeout = 500 * time.Millisecond

	maxHeld = 1 << 18
	// cardBacklog is how many events may wait on a card. The controller's queues
	// also take what reconciling makes at once. Past either limit the link is
	// made anew, and the two sides reconcile.
	cardBacklog       = 1 << 16
	controllerBacklog = maxHeld + cardBacklog
)

var (
	errBacklog = errors.New("too many messages are waiting")
	errStalled = errors.New("this controller has stalled, so another may have had the card")
)

// An outbox is the sending half of a stream. Nobody who puts waits for the network.
type outbox[M any] struct {
	backlog *queue.Queue[M]
	fail    context.CancelCauseFunc // ends the stream
}

func (o *outbox[M]) put(message M) {
	queued := o.backlog.Put(message)
	if !queued {
		o.fail(errBacklog)
	}
}

// run sends messages until that fails or ctx ends.
func (o *outbox[M]) run(ctx context.Context, send func(M) error) error {
	for {
		messages, err := o.backlog.Next(ctx)
		if err != nil {
			return err
		}
		for _, message := range messages {
			if err := send(message); err != nil {
				return err
			}
		}
	}
}

// A link is one attachment to a card. A nil command ends it in good order.
type link struct {
	outbox[*cardapi.Command]
	address string
	ctx     context.Context
	client  cardapi.CardClient

	// These are under the card's lock.
	overdueCalls int
	overdueSince time.Time
	probedAt     time.Time // when the card last answered a probe
}

// maintain keeps the card attached, or waits for it as a standby, until it is let go.
func (c *card) maintain() {
	defer c.cancel()
	tried := sync.OnceFunc(func() { close(c.tried) })
	defer tried()
	for {
		c.disconnect(c.connect(c.currentTarget(), tried))
		tried()
		goesOn := c.pause(redialPause)
		if !goesOn {
			return
		}
	}
}

// pause waits, and reports false if the card is let go.
func (c *card) pause(d time.Duration) bool {
	select {
	case <-c.ending:
		return false
	case <-time.After(d):
		return true
	}
}

// connect holds one connection, over which a standby keeps asking for the card.
func (c *card) connect(t *target, tried func()) error {
	conn, err := t.connect()
	if err != nil {
		return err
	}
	defer conn.Close()
	for {
		answer := c.attach(t, cardapi.NewCardClient(conn), tried)
		err := takenBy(answer)
		if !errors.Is(err, errStandby) {
			return err
		}
		if status.Code(answer) == codes.FailedPrecondition {
			c.role.turnedAway()
		}
		c.disconnect(err)
		tried()
		wait := redialPause
		if wasDisplaced(answer) {
			wait = displacedPause
		}
		goesOn := c.pause(wait)
		if !goesOn || c.currentTarget() != t {
			return err
		}
	}
}

func (c *card) currentTarget() *target {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.target
}

// open calls Attach, unless this controller ought to leave the card to another.
func (c *card) open(l *link) (grpc.BidiStreamingClient[cardapi.Command, cardapi.Report], error) {
	ctx := l.ctx
	if err := c.role.checkTurn(ctx, l.client); err != nil {
		return nil, err
	}
	c.mu.Lock()
	standby := c.standby
	c.mu.Unlock()
	if standby || c.role.isStandby() {
		ctx = asStandby(ctx)
	}
	return l.client.Attach(ctx)
}

// attach holds one link for as long as it lasts. It calls attached once the two
// sides have reconciled.
func (c *card) attach(t *target, client cardapi.CardClient, attached func()) error {
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancelCause(c.ctx)
	defer cancel(nil)
	l := &link{address: t.Address, ctx: ctx, client: client, probedAt: time.Now()}
	l.backlog = queue.New[*cardapi.Command](controllerBacklog)
	l.fail = cancel
	running.Go(func() { cancel(c.probe(l)) })
	stream, err := c.open(l)
	if err != nil {
		return err
	}
	running.Go(func() {
		_ = l.run(ctx, func(command *cardapi.Command) error { // Recv has the better error
			if command == nil {
				return errors.Join(stream.CloseSend(), io.EOF)
			}
			return stream.Send(command)
		})
	})
	next := func() (*cardapi.Report, error) {
		report, err := stream.Recv()
		switch {
		case ctx.Err() != nil:
			return nil, context.Cause(ctx)
		case err == nil && c.hasStalled(l):
			return nil, errStalled
		}
		return report, err
	}
	held, ready, err := readHeld(next)
	if err != nil {
		return err
	}
	if err := c.reconcile(l, held, ready); err != nil {
		return err
	}
	attached()
	running.Go(func() { c.expireSurvivors(ctx, l) })
	for {
		report, err := next()
		if err != nil {
			return err
		}
		c.receive(l, report.GetEvent())
	}
}

// readHeld reads the reports with which a card answers Attach.
func readHeld(next func() (*cardapi.Report, error)) (held []*cardapi.Held, ready *cardapi.Capabilities, err error) {
	for {
		report, err := next()
		switch {
		case err != nil:
			return nil, nil, err
		case report.GetReady() != nil:
			return held, report.GetReady(), nil
		case len(held) == maxHeld:
			return nil, nil, fmt.Errorf("the card holds more sessions than the limit of %d", maxHeld)
		case report.GetHeld() != nil:
			held = append(held, report.GetHeld())
		}
	}
}

// probe returns once the card does not answer. gRPC's own keepalive would take
// ten seconds or more.
func (c *card) probe(l *link) error {
	ask := func() error {
		ctx, cancel := context.WithTimeout(l.ctx, probeTimeout)
		defer cancel()
		_, err := l.client.GetCounters(ctx, &cardapi.GetCountersRequest{})
		return err
	}
	for {
		select {
		case <-l.ctx.Done():
			return nil
		case <-time.After(probeInterval):
		}
		if err := c.timeCall(l, ask, func() {}); err != nil {
			return fmt.Errorf("no answer within %v: %w", probeTimeout, err)
		}
		if c.hasStalled(l) {
			return errStalled
		}
		c.mu.Lock()
		l.probedAt = time.Now()
		c.mu.Unlock()
	}
}

// hasStalled reports whether a probe is missing, as it is after this process was frozen.
// What has waited in the link since then says nothing of the present.
func (c *card) hasStalled(l *link) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return time.Since(l.probedAt) > probeInterval+probeTimeout
}

// commands are the methods of a HAL that hal.Dismiss calls, for a card.
type commands struct {
	hal.HAL
	put func(*cardapi.Command)
}

func (c commands) Program(s hal.Session) error {
	c.put(programCommand(s))
	return nil
}

func (c commands) Send(p wire.Packet) error {
	c.put(sendCommand(p))
	return nil
}

func (c commands) Remove(id wire.Discriminator) error {
	c.put(removeCommand(id))
	return nil
}
