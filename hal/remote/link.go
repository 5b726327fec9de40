package remote

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/remote/cardapi"
)

const (
	redialPause = 200 * time.Millisecond
	// A card is asked every probeInterval whether it is there, and is out of
	// reach if it takes longer than probeTimeout to say.
	probeInterval = time.Second
	probeTimeout  = 2 * time.Second
	// flushTimeout is how long the last commands get at shutdown.
	flushTimeout = 500 * time.Millisecond
	// retireTime is how long a card that left the configuration stays attached,
	// for its sessions to say goodbye.
	retireTime = 5 * time.Second
	maxHeld    = 1 << 18
)

// A target is where a card is, with the credentials for it.
type target struct {
	network, address string
	credentials      credentials.TransportCredentials
}

func newTarget(c Card) (*target, error) {
	if path, ok := strings.CutPrefix(c.Address, "unix:"); ok {
		return &target{"unix", path, insecure.NewCredentials()}, nil
	}
	config, err := c.TLS.load()
	if err != nil {
		return nil, err
	}
	return &target{"tcp", c.Address, credentials.NewTLS(config)}, nil
}

// A link is one attachment to a card. A nil command ends it in good order.
type link struct {
	*outbox[*cardapi.Command]
	client cardapi.CardClient
}

func (c *card) retarget(t *target) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.link != nil && c.target.address != t.address {
		c.link.fail(errors.New("its address has changed"))
	}
	c.target = t
}

func (c *card) retire() {
	c.chassis.running.Go(func() {
		select {
		case <-time.After(retireTime):
			c.evict()
		case <-c.chassis.done:
		}
		c.finish(true)
	})
}

// evict refuses the sessions that clients still hold on a card that has left.
func (c *card) evict() {
	c.mu.Lock()
	c.retired = true
	ids := slices.Collect(maps.Keys(c.wanted))
	c.mu.Unlock()
	for _, id := range ids {
		location := &hal.Location{Fault: hal.Refused, Detail: c.gone().Error()}
		select {
		case c.chassis.events <- hal.Event{Kind: hal.PathChanged, ID: id, Time: time.Now(), Location: location}:
		case <-c.chassis.done:
		}
	}
}

func (c *card) gone() error { return refusal("card " + c.name + " has left the configuration") }

// finish sends what is queued and lets the card go.
func (c *card) finish(removeSessions bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for id := range c.wanted {
		if removeSessions {
			c.forget(id)
		}
	}
	if c.link == nil {
		c.cancel()
		return
	}
	c.retired = true
	c.link.put(nil)
	time.AfterFunc(flushTimeout, c.cancel)
}

// maintain keeps the card attached.
func (c *card) maintain() {
	tried := sync.OnceFunc(func() { close(c.tried) })
	for first := true; ; first = false {
		c.mu.Lock()
		t := c.target
		c.mu.Unlock()
		err := c.attach(t, tried)
		c.mu.Lock()
		if c.retired {
			c.cancel()
		}
		c.mu.Unlock()
		if (c.disconnect(err) || first) && c.ctx.Err() == nil {
			c.chassis.log.Warn("a card is out of reach, so its sessions are stale", "card", c.name, "error", err)
		}
		tried()
		select {
		case <-c.ctx.Done():
			return
		case <-time.After(redialPause):
		}
	}
}

// attach holds one link for as long as it lasts.
func (c *card) attach(t *target, attached func()) error {
	authority := t.address
	if t.network == "unix" {
		authority = "localhost"
	}
	conn, err := grpc.NewClient("passthrough:///"+authority, grpc.WithTransportCredentials(t.credentials),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			return (&net.Dialer{Timeout: probeTimeout}).DialContext(ctx, t.network, t.address)
		}))
	if err != nil {
		return err
	}
	defer conn.Close()
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancelCause(c.ctx)
	defer cancel(nil)
	l := &link{outbox: newOutbox[*cardapi.Command](cancel), client: cardapi.NewCardClient(conn)}
	running.Go(func() { cancel(probe(ctx, l.client)) })
	stream, err := l.client.Attach(ctx)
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
	for {
		report, err := stream.Recv()
		switch {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case err != nil:
			return err
		case report.GetHeld() != nil:
			if held = append(held, report.GetHeld()); len(held) > maxHeld {
				return fmt.Errorf("the card holds more sessions than the limit of %d", maxHeld)
			}
		case report.GetReady() != nil:
			c.reconcile(l, held, report.GetReady())
			c.chassis.log.Info("a card is attached", "card", c.name, "sessions", len(held))
			held = nil
			attached()
			running.Go(func() { c.awaitLimbo(ctx, l) })
		default:
			c.mu.Lock()
			if c.link == l {
				c.note(report.GetEvent())
			}
			c.mu.Unlock()
		}
	}
}

func (c *card) awaitLimbo(ctx context.Context, l *link) {
	select {
	case <-ctx.Done():
		return
	case <-c.chassis.started:
	}
	select {
	case <-ctx.Done():
	case <-time.After(limboTime):
		c.endLimbo(l)
	}
}

// probe returns once the card does not answer. gRPC's own keepalive would take
// ten seconds or more.
func probe(ctx context.Context, client cardapi.CardClient) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(probeInterval):
		}
		call, cancel := context.WithTimeout(ctx, probeTimeout)
		_, err := client.GetCounters(call, &cardapi.GetCountersRequest{})
		if cancel(); err != nil {
			return fmt.Errorf("no answer within %v: %w", probeTimeout, err)
		}
	}
}
