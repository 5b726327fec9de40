package ctl

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/client"
)

func (p *program) watch() *cobra.Command {
	cmd := &cobra.Command{
		Use: "watch [PEER]", Short: "Print each change of state as it happens", Args: cobra.MaximumNArgs(1),
	}
	selector := selectorFlags(cmd)
	cmd.RunE = p.connected(func(ctx context.Context, c *client.Client, args []string) error {
		if err := checkName(ctx, c, selector(args).GetPeer()); err != nil {
			return err
		}
		began := false
		for {
			request := &api.WatchSessionsRequest{Selector: selector(args)}
			stream, err := c.WatchSessions(ctx, request, grpc.WaitForReady(began))
			began = began || err == nil
			for err == nil {
				var batch *api.WatchSessionsResponse
				batch, err = stream.Recv()
				for _, change := range batch.GetChanges() {
					err = cmp.Or(err, p.printEvent(change.GetTransition(), change.GetSession()))
				}
				err = cmp.Or(err, p.out.Flush())
			}
			if ctx.Err() != nil {
				return nil
			}
			if !began || status.Code(err) != codes.Unavailable {
				return err
			}
			fmt.Fprintln(p.stderr, "bfdctl: the agent has gone, and changes are missed until it is back")
			time.Sleep(100 * time.Millisecond)
		}
	})
	return p.jsonFlag(cmd)
}

func (p *program) printEvent(t *api.Transition, s *api.Session) (err error) {
	if p.json {
		err = writeJSON(p.screen, eventJSON{toTransitionJSON(t), toJSON(s)}, "")
	} else {
		p.line(fmt.Sprintf("%s  %s  %s  %s", localTime(t.GetTime().AsTime()), printable(peerAndName(s), ""),
			printable(place(s), ""), p.transition(t)))
	}
	return err
}

func (p *program) request() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "request PEER",
		Short: "Ask for a session, and print its state until interrupted",
		Args:  cobra.ExactArgs(1),
		Long: "Ask for a session, and print its present state and then each change, until interrupted. " +
			"The session lasts while this command runs, plus a grace time.",
	}
	r := &api.RequestSessionRequest{Timers: &api.Timers{}}
	flags := cmd.Flags()
	flags.StringVar(&r.Client, "client", "bfdctl", "name to show under clients")
	flags.StringVar(&r.Protocol, "protocol", "", "OpenConfig's name for the client's protocol, such as BGP")
	flags.StringVar(&r.Interface, "interface", "", "interface, as NAME or CARD/NAME")
	flags.StringVar(&r.Local, "local", "", "source address")
	flags.StringVar(&r.Vrf, "vrf", "", "VRF")
	flags.BoolVar(&r.Multihop, "multihop", false, "the peer is beyond a router")
	flags.BoolVar(&r.Passive, "passive", false, "wait for the peer to speak first")
	flags.Uint32Var(&r.Timers.Multiplier, "multiplier", 0, "packets that the peer may miss")
	flags.Uint32Var(&r.MinTtl, "min-ttl", 0, "lowest TTL accepted on a multihop session")
	flags.Uint32Var(&r.PadTo, "pad-to", 0, "UDP payload size in bytes")
	tx := flags.Duration("tx", 0, "desired minimum transmit interval")
	rx := flags.Duration("rx", 0, "required minimum receive interval")
	holdDown := flags.Duration("hold-down", 0, "how long the session must stay Up after a failure to be usable")
	grace := flags.Duration("grace", 0, "how long the session outlasts this command; client-grace if left out")
	cmd.RunE = p.connected(func(ctx context.Context, c *client.Client, args []string) error {
		r.Peer = args[0]
		r.Timers.Tx = durationpb.New(*tx)
		r.Timers.Rx = durationpb.New(*rx)
		r.HoldDown = durationpb.New(*holdDown)
		if flags.Changed("grace") {
			r.Grace = durationpb.New(*grace)
		}
		// Track would wait in silence for an agent that is not there.
		if _, err := c.ListBackends(ctx, &api.ListBackendsRequest{}); err != nil {
			return err
		}
		for s, err := range c.Track(ctx, r) {
			if err != nil {
				return err
			}
			if p.json {
				err = writeJSON(p.screen, toJSON(s), "")
			} else {
				p.line(fmt.Sprintf("%s  %s  %s  %s", localTime(time.Now()), s.GetPeer(),
					p.paint(stateTitle(s), stateTitle(s)), verdictKeywords[s.GetVerdict()]))
			}
			if err := cmp.Or(err, p.out.Flush()); err != nil {
				return err
			}
		}
		return nil
	})
	return p.jsonFlag(cmd)
}
