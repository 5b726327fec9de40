package ctl

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/client"
)

// detailWord asks show sessions for the full view, as on a Dell switch.
const detailWord = "detail"

// checkName refuses a PEER that is neither an address nor a static session's name. It could
// only ever match nothing, which would look like a quiet network.
func checkName(ctx context.Context, c *client.Client, peer string) error {
	_, err := netip.ParseAddr(peer)
	if peer == "" || err == nil && !strings.ContainsAny(peer, "@,") {
		return nil
	}
	known, err := isSessionName(ctx, c, peer)
	if err == nil && !known {
		return fmt.Errorf("%q is neither an address nor the name of a session; bfdctl show config lists the names",
			peer)
	}
	return err
}

func isSessionName(ctx context.Context, c *client.Client, name string) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	sessions, err := c.Sessions(ctx, &api.Selector{Peer: name})
	if err != nil || len(sessions) > 0 {
		return err == nil, err
	}
	// That of a LAG without members is configured, and does not run.
	config, err := readConfig(ctx, c, name)
	if status.Code(err) == codes.Unimplemented {
		return false, nil // the agent is older than this program
	}
	isSession := func(e *api.ConfigEntry) bool { return e.GetSection() == "sessions" }
	return slices.ContainsFunc(config.GetEntries(), isSession), err
}

// listSessions is Client.Sessions, and fails if there are none because PEER is a mistake.
func listSessions(ctx context.Context, c *client.Client, selector *api.Selector) ([]*api.Session, error) {
	sessions, err := c.Sessions(ctx, selector)
	if err == nil && len(sessions) == 0 {
		err = checkName(ctx, c, selector.GetPeer())
	}
	return sessions, err
}

// peerAndDetail accepts the arguments [PEER] [detail].
func peerAndDetail(cmd *cobra.Command, args []string) error {
	if len(args) == 2 && args[1] == detailWord {
		return nil
	}
	return cobra.MaximumNArgs(1)(cmd, args)
}

// cutDetail takes the word detail off the arguments, unless it is a session's name.
func cutDetail(ctx context.Context, c *client.Client, args []string) (rest []string, found bool, err error) {
	if len(args) == 2 {
		return args[:1], true, nil
	}
	if len(args) == 0 || args[0] != detailWord {
		return args, false, nil
	}
	named, err := isSessionName(ctx, c, detailWord)
	if named {
		return args, false, err
	}
	return nil, true, err
}

// stateWords are the values of --state.
var stateWords = []string{"up", "init", "down", "admin-down", "stale"}

// A stateFlag has the states that were asked for, or none.
type stateFlag []string

func newStateFlag(cmd *cobra.Command) *stateFlag {
	f := &stateFlag{}
	cmd.Flags().Var(f, "state", "only in these states, with commas between: "+strings.Join(stateWords, ", "))
	return f
}

func (f *stateFlag) String() string { return strings.Join(*f, ",") }
func (*stateFlag) Type() string     { return "STATE" }

func (f *stateFlag) Set(text string) error {
	for word := range strings.SplitSeq(strings.ToLower(text), ",") {
		if !slices.Contains(stateWords, word) {
			return fmt.Errorf("%q is not one of %s", word, strings.Join(stateWords, ", "))
		}
		*f = append(*f, word)
	}
	return nil
}

// pick returns the sessions in those states. One that is stale is Down too.
func (f *stateFlag) pick(sessions []*api.Session) []*api.Session {
	return slices.DeleteFunc(slices.Clone(sessions), func(s *api.Session) bool {
		return len(*f) > 0 && !slices.Contains(*f, stateKeyword(s)) && !slices.Contains(*f, stateKeywords[s.GetState()])
	})
}
