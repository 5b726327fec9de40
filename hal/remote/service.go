package remote

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/heldkeys"
	"github.com/bfd-agent/bfd-agent/hal/remote/cardapi"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/queue"
)

// held is a session, with what a controller that attaches has to be told.
type held struct {
	session hal.Session
	digest
}

// errStopping ends the Attach of a card that stops.
var errStopping = errors.New("the card is stopping")

// A service answers a controller's calls.
type service struct {
	cardapi.UnimplementedCardServer
	hal     hal.HAL
	log     *slog.Logger
	expiry  atomic.Pointer[expiry]
	done    chan struct{} // closed, under the lock, when the card stops
	running sync.WaitGroup

	mu       sync.Mutex
	sessions map[wire.Discriminator]*held
	link     *outbox[hal.Event] // nil while no controller is attached; a zero event ends it
	arbiter  arbiter
}

func (c *service) readEvents() {
	for {
		select {
		case <-c.done:
			return
		case event := <-c.hal.Events():
			c.mu.Lock()
			c.passOnLocked(event)
			c.mu.Unlock()
		}
	}
}

// takeLeave returns the sessions that end with this process. It tells the controller of them, if
// there is one, and then ends their link.
func (c *service) takeLeave(handover bool) (leaving []hal.Session, controller *caller) {
	c.mu.Lock()
	defer c.mu.Unlock()
	close(c.done)
	for id, h := range c.sessions {
		l := h.location.Location
		outlives := l == nil || l.Durable || l.Handover
		if handover && outlives {
			continue
		}
		leaving = append(leaving, h.session)
		stopped := &hal.Location{Fault: hal.Stopped}
		c.passOnLocked(hal.Event{Kind: hal.PathChanged, ID: id, Time: time.Now(), Location: stopped})
	}
	if c.link != nil {
		c.link.put(hal.Event{})
		c.link = nil
	}
	return leaving, c.arbiter.holder
}

// passOnLocked passes an event on, and keeps what a later controller will need.
func (c *service) passOnLocked(event hal.Event) {
	if h := c.sessions[event.ID]; h != nil {
		h.add(event, h.session.Epoch)
	}
	if c.link != nil {
		c.link.put(event)
	}
}

// Attach implements the RPC.
func (c *service) Attach(stream grpc.BidiStreamingServer[cardapi.Command, cardapi.Report]) error {
	ctx, cancel := context.WithCancelCause(stream.Context())
	defer cancel(nil)
	link := &outbox[hal.Event]{backlog: queue.New[hal.Event](cardBacklog), fail: cancel}
	reports, err := c.attach(ctx, link)
	if err != nil {
		return err
	}
	c.log.Info("a controller is attached", "sessions", len(reports)-1)
	go func() {
		for ctx.Err() == nil {
			command, err := stream.Recv()
			if err != nil {
				cancel(err)
				return
			}
			c.execute(link, command)
		}
	}()
	for i := 0; i < len(reports) && err == nil; i++ {
		err = stream.Send(reports[i])
	}
	if err == nil {
		err = link.run(ctx, func(event hal.Event) error {
			if event.Kind == 0 {
				return errStopping
			}
			return stream.Send(&cardapi.Report{Report: &cardapi.Report_Event{Event: toEvent(event)}})
		})
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.link == link {
		c.link = nil
		c.arbiter = arbiter{}
		c.log.Warn("the controller is gone; sessions carry on", "error", err)
	}
	return status.Error(codes.Aborted, err.Error())
}

// attach makes link the one to the controller, if that is admitted, and returns what
// to send first.
func (c *service) attach(call context.Context, link *outbox[hal.Event]) (reports []*cardapi.Report, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if isClosed(c.done) {
		return nil, status.Error(codes.Unavailable, errStopping.Error())
	}
	admitted := c.arbiter.admit(call)
	if !admitted {
		return nil, errTaken
	}
	if c.link != nil {
		c.link.fail(errDisplaced)
	}
	c.link = link
	for _, h := range c.sessions {
		s := h.session
		s.Auth = heldkeys.Withhold(s.Auth)
		report := &cardapi.Held{Session: toSession(s)}
		for _, event := range h.events() {
			report.Events = append(report.Events, toEvent(event))
		}
		reports = append(reports, &cardapi.Report{Report: &cardapi.Report_Held{Held: report}})
	}
	capabilities := c.hal.Capabilities()
	return append(reports, &cardapi.Report{Report: &cardapi.Report_Ready{Ready: &cardapi.Capabilities{
		Name: capabilities.Name, Capacity: uint32(capabilities.Capacity),
		MinIntervalUs: toMicros(capabilities.MinInterval), Features: uint32(capabilities.Features),
	}}}), nil
}

// execute carries out a command, unless another controller has attached since.
func (c *service) execute(from *outbox[hal.Event], command *cardapi.Command) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.link != from {
		return
	}
	switch command := command.GetCommand().(type) {
	case *cardapi.Command_Program:
		c.programLocked(fromSession(command.Program))
	case *cardapi.Command_Send:
		_ = c.hal.Send(wire.Decode(command.Send)) // fails for a session that was refused
	case *cardapi.Command_Remove:
		id := wire.Discriminator(command.Remove)
		delete(c.sessions, id)
		if err := c.hal.Remove(id); err != nil {
			c.log.Warn("cannot remove a session", "discriminator", id, "error", err)
		}
	}
}

func (c *service) programLocked(s hal.Session) {
	if h := c.sessions[s.ID()]; h != nil {
		s.Auth = heldkeys.Resolve(s.Auth, h.session.Auth)
	}
	if err := c.hal.Program(s); err != nil {
		delete(c.sessions, s.ID())
		location := &hal.Location{Interface: s.Path.Interface, Fault: hal.Refused, Detail: err.Error()}
		c.link.put(hal.Event{Kind: hal.PathChanged, ID: s.ID(), Time: time.Now(), Location: location})
		return
	}
	h := c.sessions[s.ID()]
	if h == nil {
		h = &held{}
		c.sessions[s.ID()] = h
	}
	h.session = s
	h.acknowledge(s.Epoch)
}

// GetCounters implements the RPC.
func (c *service) GetCounters(_ context.Context, in *cardapi.GetCountersRequest) (*cardapi.GetCountersResponse, error) {
	if len(in.GetDiscriminators()) > countersPerCall {
		return nil, status.Errorf(codes.InvalidArgument, "ask for at most %d sessions at a time", countersPerCall)
	}
	var ids []wire.Discriminator
	for _, id := range in.GetDiscriminators() {
		ids = append(ids, wire.Discriminator(id))
	}
	response := &cardapi.GetCountersResponse{Counters: map[uint32]*cardapi.Counters{}}
	for id, counters := range c.hal.Counters(ids) {
		response.Counters[uint32(id)] = toCounters(counters)
	}
	return response, nil
}

// GetUsage implements the RPC, for all the card's backends together.
func (c *service) GetUsage(context.Context, *cardapi.GetUsageRequest) (*cardapi.GetUsageResponse, error) {
	response := &cardapi.GetUsageResponse{Drops: map[uint32]uint64{}, Arbitrates: true}
	if expiry := c.expiry.Load(); expiry.file != "" {
		response.ExpiringFile = clean(expiry.file)
		response.ExpiresAt = expiry.at.Unix()
	}
	for _, usage := range c.hal.Usage() {
		response.Problem += clean(usage.Problem)
		response.LatenessSumUs += toMicros(usage.LatenessSum)
		if usage.Load.Measured {
			response.Load = new(max(response.GetLoad(), usage.Load.Share))
			response.Late = response.GetLate() || usage.Load.Late
		}
		for reason, count := range usage.Drops {
			response.Drops[uint32(reason)] += count
		}
		for _, sample := range usage.Samples[:min(len(usage.Samples), hal.MaxSamples-len(response.Samples))] {
			response.Samples = append(response.Samples, toSample(sample))
		}
		for i, count := range usage.Lateness {
			if i == len(response.Lateness) {
				response.Lateness = append(response.Lateness, 0)
			}
			response.Lateness[i] += count
		}
	}
	return response, nil
}
