package remote

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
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
	if !o.backlog.Put(message) {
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

// A target is where a card is, with the credentials for it.
type target struct {
	authority   string // the name that its certificate has to bear
	address     string
	credentials credentials.TransportCredentials
	dial        func(context.Context, string) (net.Conn, error)
}

func newTarget(c Card) (*target, error) {
	t := &target{authority: "localhost", address: c.Address, credentials: insecure.NewCredentials()}
	network := "unix"
	address, local := strings.CutPrefix(c.Address, "unix:")
	if !local {
		config, err := c.TLS.load()
		if err != nil {
			return nil, err
		}
		network = "tcp"
		t.authority = address
		t.credentials = credentials.NewTLS(config)
	}
	t.dial = func(ctx context.Context, _ string) (net.Conn, error) {
		return (&net.Dialer{Timeout: probeTimeout}).DialContext(ctx, network, address)
	}
	return t, nil
}

func (t target) through(dial Dialer) *target {
	t.dial = func(ctx context.Context, _ string) (net.Conn, error) { return dial(ctx, t.address) }
	return &t
}

// A link is one attachment to a card. A nil command ends it in good order.
type link struct {
	outbox[*cardapi.Command]
	ctx    context.Context
	client cardapi.CardClient

	// These are under the card's lock.
	overdueCalls int
	overdueSince time.Time
	probedAt     time.Time // when the card last answered a probe
}

func (c *card) retarget(t *target) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.link != nil && c.target.address != t.address {
		c.link.fail(errors.New("its address has changed"))
	}
	c.target = t
}

// maintain keeps the card attached, or waits for it as a standby, until it is let go.
func (c *card) maintain() {
	defer c.cancel()
	tried := sync.OnceFunc(func() { close(c.tried) })
	defer tried()
	for {
		c.mu.Lock()
		t := c.target
		c.mu.Unlock()
		c.disconnect(c.connect(t, tried))
		tried()
		if !c.pause(redialPause) {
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
	conn, err := grpc.NewClient("passthrough:///"+t.authority,
		grpc.WithTransportCredentials(t.credentials), grpc.WithContextDialer(t.dial))
	if err != nil {
		return err
	}
	defer conn.Close()
	for {
		answer := c.attach(cardapi.NewCardClient(conn), tried)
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
		if !c.pause(wait) || !c.targets(t) {
			return err
		}
	}
}

func (c *card) targets(t *target) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.target == t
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
		ctx = metadata.AppendToOutgoingContext(ctx, standbyKey, "true")
	}
	return l.client.Attach(ctx)
}

// attach holds one link for as long as it lasts. It calls attached once the two
// sides have reconciled.
func (c *card) attach(client cardapi.CardClient, attached func()) error {
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancelCause(c.ctx)
	defer cancel(nil)
	l := &link{ctx: ctx, client: client, probedAt: time.Now()}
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
	var held []*cardapi.Held
	for reconciled := false; ; {
		report, err := stream.Recv()
		switch {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case err != nil:
			return err
		case c.hasStalled(l):
			return errStalled
		case reconciled:
			c.receive(l, report.GetEvent())
		case report.GetHeld() != nil:
			if len(held) == maxHeld {
				return fmt.Errorf("the card holds more sessions than the limit of %d", maxHeld)
			}
			held = append(held, report.GetHeld())
		case report.GetReady() != nil:
			c.reconcile(l, held, report.GetReady())
			c.log.Info("a card is attached", "card", c.name, "sessions", len(held))
			held = nil
			reconciled = true
			attached()
			running.Go(func() { c.expireSurvivors(ctx, l) })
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

// commands are the methods of a HAL that hal.Dismiss calls, over a link.
type commands struct {
	hal.HAL
	link *link
}

func (c commands) Program(s hal.Session) error { return c.put(programCommand(s)) }

func (c commands) Send(p wire.Packet) error { return c.put(sendCommand(p)) }

func (c commands) Remove(id wire.Discriminator) error { return c.put(removeCommand(id)) }

func (c commands) put(command *cardapi.Command) error {
	c.link.put(command)
	return nil
}
