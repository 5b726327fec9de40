package remote

import (
	"context"
	"errors"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/stats"
	"google.golang.org/grpc/status"
)

const (
	// leaseTime is how long a controller counts as alive after a call. Controllers of
	// every release make one each probeInterval.
	leaseTime = 2500 * time.Millisecond
	// vacancyTime is how much longer a standby has to wait. In that time the active
	// controller is back if it was the card, or only their connection, that had failed.
	vacancyTime = 750 * time.Millisecond
	// standbyKey is in the metadata of a standby's Attach.
	standbyKey = "bfd-standby"
)

// A controller of the first release shows this text, and asks again.
var errTaken = status.Error(codes.FailedPrecondition, "another controller has the card, so this one is its standby")

// errDisplaced ends the Attach of a controller that has lost the card. Released cards end every
// Attach with the same code, so controllers know this one by its text, which card.proto fixes.
var errDisplaced = errors.New("another controller has attached")

// A caller is one connection to the card, and so one controller.
type caller struct {
	gone chan struct{} // closed when the connection has ended

	mu       sync.Mutex
	calledAt time.Time
}

func (c *caller) alive() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return time.Since(c.calledAt) < leaseTime
}

type callerKey struct{}

func callerOf(ctx context.Context) *caller {
	c, _ := ctx.Value(callerKey{}).(*caller) // callerTracker has put it there
	return c
}

// callerTracker is a stats.Handler that gives each call its caller, and notes the time.
type callerTracker struct{}

func (callerTracker) TagConn(ctx context.Context, _ *stats.ConnTagInfo) context.Context {
	return context.WithValue(ctx, callerKey{}, &caller{gone: make(chan struct{})})
}

func (callerTracker) TagRPC(ctx context.Context, _ *stats.RPCTagInfo) context.Context {
	c := callerOf(ctx)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.calledAt = time.Now()
	return ctx
}

func (callerTracker) HandleConn(ctx context.Context, s stats.ConnStats) {
	if _, ended := s.(*stats.ConnEnd); ended {
		close(callerOf(ctx).gone)
	}
}

func (callerTracker) HandleRPC(context.Context, stats.RPCStats) {}

// An arbiter decides which controller has a card. The card's lock guards it.
type arbiter struct {
	holder *caller // nil while no controller is attached
	// vacantSince is when a standby first found no holder alive, or zero.
	vacantSince time.Time
}

// admit gives the card to the controller that calls Attach if it may have it, and reports whether it did.
func (a *arbiter) admit(call context.Context) bool {
	c := callerOf(call)
	if a.holder != nil && a.holder != c && a.holder.alive() {
		a.vacantSince = time.Time{}
		return false
	}
	if a.vacantSince.IsZero() {
		a.vacantSince = time.Now()
	}
	isStandby := len(metadata.ValueFromIncomingContext(call, standbyKey)) > 0
	if isStandby && time.Since(a.vacantSince) < vacancyTime {
		return false
	}
	*a = arbiter{holder: c}
	return true
}
