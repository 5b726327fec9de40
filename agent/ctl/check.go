package ctl

import (
	"cmp"
	"context"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/client"
)

// The exit statuses of check.
const (
	checkUp = iota
	checkDown
	checkError
	checkShutDown
)

var checkWords = map[int]string{checkUp: "up", checkDown: "down", checkShutDown: "admin-down"}

const (
	// answerTime is how long check gives the agent to answer, unless --wait says otherwise.
	answerTime = 5 * time.Second
	// checkPause is the time between two questions to the agent.
	checkPause = 50 * time.Millisecond
)

// A checker holds the flags of check.
type checker struct {
	holdDown time.Duration
	wait     time.Duration
}

func (p *program) check() *cobra.Command {
	cmd := &cobra.Command{
		Use: "check PEER", Short: "Tell by the exit status whether a session is Up", Args: cobra.ExactArgs(1),
		Long: `Tell by the exit status whether a session is Up. Of several that match, the best counts.

    0  Up
    1  Down
    2  no such session, or no agent
    3  shut down at either end, which says nothing about the path

A session that is undecided, as just after a restart of the agent, is given as long as --wait allows, ` +
			`and at least one detection time. If it is still undecided then, it counts as Down.`,
	}
	selector := selectorFlags(cmd)
	var k checker
	flags := cmd.Flags()
	lenient := flags.Bool("admin-down-ok", false, "exit 0 for a session that is shut down")
	flags.DurationVar(&k.holdDown, "hold-down", 0, "how long the session must stay Up after a failure to count as Up")
	flags.DurationVar(&k.wait, "wait", 0, "how long to wait for an agent that is restarting, and for its verdict")
	cmd.RunE = p.connected(func(ctx context.Context, c *client.Client, args []string) error {
		result, err := k.await(ctx, c, selector(args))
		if err != nil {
			return err
		}
		p.line(checkWords[result])
		if result == checkUp || result == checkShutDown && *lenient {
			return nil
		}
		return exit{status: result}
	})
	return cmd
}

// await asks the agent until it has a verdict or the time is up, and returns the exit status.
func (k checker) await(ctx context.Context, c *client.Client, selector *api.Selector) (int, error) {
	start := time.Now()
	waitEnd := start.Add(k.wait)
	answerBy := start.Add(cmp.Or(k.wait, answerTime))
	var firstAnswer time.Time
	for {
		callCtx, cancel := context.WithDeadline(ctx, answerBy)
		sessions, err := c.Sessions(callCtx, selector)
		cancel()

		switch {
		case status.Code(err) == codes.Unavailable && time.Until(waitEnd) > checkPause:
			// The agent may be restarting.
		case err != nil:
			return checkError, err
		case len(sessions) == 0:
			return checkError, noSession(selector)
		default:
			if firstAnswer.IsZero() {
				firstAnswer = time.Now()
			}
			result := k.best(sessions)
			undecided, detectionTime := longestUndecided(sessions)
			timeIsUp := !time.Now().Before(waitEnd) && time.Since(firstAnswer) >= detectionTime
			if result == checkUp || !undecided || timeIsUp {
				return result, nil
			}
		}

		select {
		case <-ctx.Done():
			return checkError, ctx.Err()
		case <-time.After(checkPause):
		}
		if !firstAnswer.IsZero() {
			answerBy = time.Now().Add(answerTime)
		}
	}
}

// best returns the exit status for the best of some sessions. It goes by their
// verdicts, since one that a restarted agent took over shows Up before it is proved alive.
func (k checker) best(sessions []*api.Session) int {
	result := checkDown
	for _, s := range sessions {
		heldDown := s.GetFailures() > 0 && time.Since(s.GetSince().AsTime()) < k.holdDown
		switch {
		case s.GetVerdict() == api.Verdict_VERDICT_USABLE && !heldDown:
			return checkUp
		case s.GetVerdict() == api.Verdict_VERDICT_SHUT_DOWN:
			result = checkShutDown
		}
	}
	return result
}

// longestUndecided reports whether any session is undecided, and the longest detection time of those.
func longestUndecided(sessions []*api.Session) (found bool, detectionTime time.Duration) {
	for _, s := range sessions {
		if s.GetVerdict() == api.Verdict_VERDICT_UNDECIDED {
			found = true
			detectionTime = max(detectionTime, s.GetProtocol().GetDetectionTime().AsDuration())
		}
	}
	return found, detectionTime
}
