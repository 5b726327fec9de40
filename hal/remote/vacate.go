package remote

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/remote/cardapi"
)

// This file ends all sessions on a box that is no card of a running controller.

const (
	// standbyProof is how long a box has to turn us away for that to be more than our own last connection.
	standbyProof = leaseTime + vacancyTime + 2*redialPause
	// standbyLead is how long a standby takes to get the cards of a controller that has died.
	standbyLead = vacancyTime + 4*redialPause
)

// Cleanup has the sessions that a dead controller left on cards tell their peers AdminDown,
// and removes them. It leaves alone a card that another controller has.
func Cleanup(cards []Card, log *slog.Logger) error {
	errs := make([]error, len(cards))
	var cleaning sync.WaitGroup
	for i, card := range cards {
		cleaning.Go(func() { errs[i] = cleanUp(card, log) })
	}
	cleaning.Wait()
	return errors.Join(errs...)
}

func cleanUp(card Card, log *slog.Logger) error {
	t, err := newTarget(card)
	if err == nil {
		time.Sleep(standbyLead)
		err = t.vacate(context.Background(), true)
	}
	switch {
	case errors.Is(err, errStandby):
		log.Info("another controller has a card, so its sessions stay", "card", card.Name)
	case err != nil:
		return fmt.Errorf("card %s at %s may still run sessions: %w", card.Name, card.Address, err)
	}
	return nil
}

// vacate returns nil once the box holds no session, and errStandby if another controller has it.
// A polite one also gives way to a controller that is just reconnecting.
func (t *target) vacate(ctx context.Context, polite bool) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	conn, err := t.connect()
	if err != nil {
		return err
	}
	defer conn.Close()
	client := cardapi.NewCardClient(conn)
	if err := checkUncontested(ctx, client); err != nil {
		return t.expiry.blame(err)
	}
	var turnedAwayFor time.Duration
	for {
		found, err := dismissHeld(ctx, client, polite)
		switch {
		case err == nil && found == 0:
			return nil
		case err == nil:
			polite = false // commands have no answer, so look again
		case !errors.Is(takenBy(err), errStandby):
			return t.expiry.blame(err)
		case turnedAwayFor > standbyProof:
			return errStandby
		default:
			turnedAwayFor += redialPause
		}
		time.Sleep(redialPause)
	}
}

// checkUncontested is for a box that admits whoever asks. It takes that, and returns errStandby
// if another controller takes it back.
func checkUncontested(ctx context.Context, client cardapi.CardClient) error {
	usage, err := client.GetUsage(ctx, &cardapi.GetUsageRequest{})
	if err != nil || usage.GetArbitrates() {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, displacedPause+time.Second)
	defer cancel()
	stream, err := client.Attach(ctx)
	for err == nil {
		_, err = stream.Recv()
	}
	if status.Code(err) == codes.DeadlineExceeded {
		return nil
	}
	return takenBy(err)
}

// dismissHeld attaches, dismisses all that the box holds, and returns how many sessions that were.
func dismissHeld(ctx context.Context, client cardapi.CardClient, polite bool) (int, error) {
	if polite {
		ctx = asStandby(ctx)
	}
	stream, err := client.Attach(ctx)
	if err != nil {
		return 0, err
	}
	held, _, err := readHeld(stream.Recv)
	if err != nil {
		return 0, err
	}
	send := func(command *cardapi.Command) { _ = stream.Send(command) } // the next look shows what was lost
	for _, h := range held {
		hal.Dismiss(commands{put: send}, fromSession(h.GetSession()))
	}
	// The box ends the call when it has read all commands.
	for err = stream.CloseSend(); err == nil; {
		_, err = stream.Recv()
	}
	return len(held), nil
}
