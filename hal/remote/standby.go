package remote

import (
	"context"
	"errors"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/hal/remote/cardapi"
)

const (
	// displacedPause is how long a controller that has lost a card stays away. If the card does
	// not arbitrate, it is how long each of two controllers has the card in turn.
	displacedPause = 3 * time.Second
	// standbyMemory is how long a card's word that we are the standby holds for the others.
	standbyMemory = time.Second
)

var errStandby = errors.New("standby: another controller has the card")

// asStandby has an Attach wait until the active controller has had time to return.
func asStandby(ctx context.Context) context.Context {
	return metadata.AppendToOutgoingContext(ctx, standbyKey, "true")
}

// takenBy returns errStandby for a card's answer that another controller has it.
func takenBy(err error) error {
	if status.Code(err) == codes.FailedPrecondition || wasDisplaced(err) {
		return errStandby
	}
	return err
}

func wasDisplaced(err error) bool { return status.Convert(err).Message() == errDisplaced.Error() }

// A role is what the cards of one chassis know of its part in a redundant pair.
type role struct {
	mu       sync.Mutex
	held     int       // how many cards are attached
	turnedAt time.Time // when a card last turned us away
}

func (r *role) countHeld(delta int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.held += delta
}

func (r *role) turnedAway() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.turnedAt = time.Now()
}

// isStandby reports whether another controller is alive, and this one has no card.
func (r *role) isStandby() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.held == 0 && time.Since(r.turnedAt) < standbyMemory
}

// checkTurn returns errStandby for a card that would let a standby take it from the
// active controller.
func (r *role) checkTurn(ctx context.Context, client cardapi.CardClient) error {
	if !r.isStandby() {
		return nil
	}
	usage, err := client.GetUsage(ctx, &cardapi.GetUsageRequest{})
	if err == nil && !usage.GetArbitrates() {
		return errStandby
	}
	return err
}
