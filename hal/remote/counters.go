package remote

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/remote/cardapi"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

const (
	countersPerCall = 4096
	// answerWait is how long a reader waits for a card. After that the call is
	// overdue, and until it ends readers get the card's last answers at once.
	answerWait = 200 * time.Millisecond
	// A call that is overdue for overdueProblem is the card's problem.
	overdueProblem = time.Second
	callTimeout    = 10 * time.Second
)

// refresh runs a call that stores what the card answers, and waits for it unless
// the card is slow. It reports whether the card has answered.
func (c *card) refresh(call func(context.Context, cardapi.CardClient) error) bool {
	c.mu.Lock()
	l := c.link
	hung := l != nil && l.overdueCalls > 0
	c.mu.Unlock()
	if l == nil || hung {
		return false
	}
	answered := make(chan bool, 2) // the first word counts
	go func() {
		ctx, cancel := context.WithTimeout(l.ctx, callTimeout)
		defer cancel()
		err := c.timeCall(l, func() error { return call(ctx, l.client) }, func() { answered <- false })
		answered <- err == nil
	}()
	return <-answered
}

// timeCall runs call, and counts it in l while it is overdue. It calls overdue
// at the moment when that begins.
func (c *card) timeCall(l *link, call func() error, overdue func()) error {
	counted := make(chan struct{})
	timer := time.AfterFunc(answerWait, func() {
		defer close(counted)
		c.countOverdue(l, 1)
		overdue()
	})
	err := call()
	if !timer.Stop() {
		<-counted
		c.countOverdue(l, -1)
	}
	return err
}

func (c *card) countOverdue(l *link, delta int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if l.overdueCalls == 0 {
		l.overdueSince = time.Now()
	}
	l.overdueCalls += delta
}

func (c *card) Counters(ids []wire.Discriminator) map[wire.Discriminator]hal.Counters {
	for chunk := range slices.Chunk(ids, countersPerCall) {
		request := &cardapi.GetCountersRequest{}
		for _, id := range chunk {
			request.Discriminators = append(request.Discriminators, uint32(id))
		}
		answered := c.refresh(func(ctx context.Context, client cardapi.CardClient) error {
			response, err := client.GetCounters(ctx, request)
			c.storeCounters(response.GetCounters())
			return err
		})
		if !answered {
			break
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	all := make(map[wire.Discriminator]hal.Counters, len(ids))
	for _, id := range ids {
		if s := c.sessions[id]; s != nil && s.phase == running && s.counters != nil {
			all[id] = *s.counters
		}
	}
	return all
}

func (c *card) storeCounters(answer map[uint32]*cardapi.Counters) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for id, counters := range answer {
		if s := c.sessionLocked(wire.Discriminator(id)); s.phase == running {
			s.counters = new(fromCounters(counters))
		}
	}
}

func (c *card) LastCounters(id wire.Discriminator) hal.Counters {
	c.mu.Lock()
	defer c.mu.Unlock()
	if counters := c.sessionLocked(id).counters; counters != nil {
		return *counters
	}
	return hal.Counters{}
}

func (c *card) Usage() []hal.Usage {
	c.refresh(func(ctx context.Context, client cardapi.CardClient) error {
		response, err := client.GetUsage(ctx, &cardapi.GetUsageRequest{})
		c.mu.Lock()
		defer c.mu.Unlock()
		if err != nil {
			c.usage.Problem = "does not answer: " + clean(err.Error())
			c.usage.Load = hal.Load{}
			return err
		}
		c.usage = fromUsage(response, c.name)
		c.expiry = expiry{file: clean(response.GetExpiringFile()), at: time.Unix(response.GetExpiresAt(), 0)}
		return nil
	})
	c.mu.Lock()
	defer c.mu.Unlock()
	usage := c.usage
	usage.Drops = maps.Clone(usage.Drops)
	switch {
	case c.link == nil:
		usage = hal.Usage{Problem: c.problem}
	case c.link.overdueCalls > 0 && time.Since(c.link.overdueSince) >= overdueProblem:
		usage.Problem = "does not answer, so its counters are old"
		usage.Load = hal.Load{}
	}
	usage.Capabilities = c.capabilities
	for _, s := range c.sessions {
		if s.phase.wanted() {
			usage.Sessions++
		}
	}
	return []hal.Usage{usage}
}
