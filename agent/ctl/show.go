package ctl

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/client"
)

func (p *program) show() *cobra.Command {
	// Dell's OS9 and FRR have show bfd neighbors and show bfd peers.
	habit := group("bfd", "The same as show", p.showSessions())
	habit.Hidden = true
	return group("show", "Show sessions, routes, backends or the configuration",
		p.showSessions(), p.showSession(), p.showRoutes(), p.showBackends(), p.showConfig(), habit)
}

func noSession(selector *api.Selector) error {
	return fmt.Errorf("there is no session with %q; bfdctl show sessions lists them", selector.GetPeer())
}

func (p *program) showSessions() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "sessions [PEER] [detail]",
		Aliases: []string{"neighbors", "peers"},
		Short:   "List the sessions, or with detail show each in full",
		Args:    peerAndDetail,
	}
	selector := selectorFlags(cmd)
	cmd.RunE = p.call(func(ctx context.Context, c *client.Client, args []string) error {
		args, detailed, err := cutDetail(ctx, c, args)
		if err != nil {
			return err
		}
		sessions, err := listSessions(ctx, c, selector(args))
		if err != nil {
			return err
		}
		if p.json {
			all := make([]sessionJSON, len(sessions))
			for i, s := range sessions {
				all[i] = toJSON(s)
			}
			return writeJSON(p.screen, all, "  ")
		}
		if detailed && len(sessions) > 0 {
			p.details(sessions)
			return nil
		}
		rows := [][]string{{
			"  LocalAddr", "RemoteAddr", "Interface", "State", "Rx-int", "Tx-int", "Mult",
			"Since", "Fails", "HAL", "Clients",
		}}
		for _, s := range sessions {
			star := "* "
			if s.GetPassive() {
				star = "  "
			}
			rows = append(rows, []string{
				star + orDash(s.GetLocal()), s.GetPeer(), place(s), stateTitle(s),
				millis(s.GetProtocol().GetRxInterval()), millis(s.GetProtocol().GetTxInterval()),
				number(s.GetConfigured().GetMultiplier()), age(s.GetSince().AsTime()), number(s.GetFailures()),
				orDash(s.GetHal()), strings.Join(s.GetClients(), ","),
			})
		}
		p.printSessionTable(rows, tally(sessions))
		return nil
	})
	return p.jsonFlag(cmd)
}

func (s screen) printSessionTable(rows [][]string, summary string) {
	rows, dropped := fit(rows, s.width,
		"Mult", "HAL", "Fails", "  LocalAddr", "Tx-int", "Rx-int", "Clients", "Since")
	s.printTable(rows)
	s.line("")
	summary += "."
	if !slices.Contains(dropped, "LocalAddr") {
		summary += " * is the active role."
	}
	if !slices.Contains(dropped, "Rx-int") {
		summary += " Intervals are negotiated, in ms."
	}
	s.printWrapped("", summary)
	s.printDropped(dropped)
}

// tally counts sessions by state.
func tally(sessions []*api.Session) string {
	count := map[string]int{}
	for _, s := range sessions {
		count[stateTitle(s)]++
	}
	text := fmt.Sprintf("Sessions: %d", len(sessions))
	for _, title := range []string{"Up", "Init", "Down", "AdminDown", "Stale"} {
		if count[title] > 0 {
			text += fmt.Sprintf(", %d %s", count[title], title)
		}
	}
	return text
}

func (p *program) showSession() *cobra.Command {
	cmd := &cobra.Command{
		Use: "session PEER", Short: "Show one session in full, and why it is not Up", Args: cobra.ExactArgs(1),
		Long: "Show one session in full, and why it is not Up. PEER is an address, or the name of a static session.\n" +
			"With --json it prints one object, so exactly one session has to match.",
	}
	selector := selectorFlags(cmd)
	cmd.RunE = p.call(func(ctx context.Context, c *client.Client, args []string) error {
		sessions, err := c.Sessions(ctx, selector(args))
		switch {
		case err != nil:
			return err
		case len(sessions) == 0:
			return noSession(selector(args))
		case p.json && len(sessions) > 1:
			return fmt.Errorf("%q matches %d sessions; give --interface, --local or --vrf, or use show sessions",
				args[0], len(sessions))
		case p.json:
			return writeJSON(p.screen, toJSON(sessions[0]), "  ")
		}
		p.details(sessions)
		return nil
	})
	return p.jsonFlag(cmd)
}

func (p *program) details(sessions []*api.Session) {
	for i, s := range sessions {
		if i > 0 {
			p.line("")
		}
		p.detail(s)
	}
}

func (p *program) detail(s *api.Session) {
	field := func(name, text string) {
		if text != "" {
			p.printWrapped(fmt.Sprintf("%-18s", name+":"), text)
		}
	}
	protocol := s.GetProtocol()
	title := stateTitle(s)
	peer := strings.TrimSuffix(s.GetPeer()+" on "+printable(place(s), ""), " on -")
	p.line(fmt.Sprintf("Session with %s is %s, for %s.", peer, p.paint(title, title), age(s.GetSince().AsTime())))
	if s.GetExplanation() != "" {
		p.printWrapped("", s.GetExplanation())
	}
	p.line("")
	ours := s.GetConfigured()
	theirs := protocol.GetRemote()
	p.printTable([][]string{
		{"", "Local", "Neighbor", "Actual"},
		{"Address", orDash(s.GetLocal()), s.GetPeer(), ""},
		{"MAC", orDash(protocol.GetLocalMac()), orDash(protocol.GetPeerMac()), ""},
		{
			"Discriminator", orDash(number(s.GetLocalDiscriminator())),
			orDash(number(protocol.GetRemoteDiscriminator())), "",
		},
		{"State", title, stateTitles[protocol.GetRemoteState()], ""},
		{"Diagnostic", orDash(protocol.GetDiagnostic()), orDash(protocol.GetRemoteDiagnostic()), ""},
		{"TX interval", withUnit(ours.GetTx()), withUnit(theirs.GetTx()), withUnit(protocol.GetTxInterval())},
		{"RX interval", withUnit(ours.GetRx()), withUnit(theirs.GetRx()), withUnit(protocol.GetRxInterval())},
		{"Multiplier", number(ours.GetMultiplier()), orDash(number(theirs.GetMultiplier())), ""},
		{"Detection time", "", "", withUnit(protocol.GetDetectionTime())},
		cBitRow(protocol),
	})
	p.line("")
	field("Name", s.GetName())
	field("Profile", strings.Join(s.GetProfiles(), ", "))
	if unknown := s.GetUnknownProfiles(); len(unknown) > 0 {
		field("Unknown profile", strings.Join(unknown, ", ")+" (named by a client, but not under profiles)")
	}
	field("Role", role(s))
	field("Authentication", s.GetAuth())
	field("Minimum TTL", strings.Trim(orDash(number(s.GetMinTtl())), "-"))
	field("Padded to", strings.Trim(orDash(number(s.GetPadTo())), "-"))
	if s.Dscp != nil {
		field("DSCP", number(s.GetDscp()))
	}
	field("Clients", strings.Join(s.GetClients(), ", "))
	field("HAL", strings.TrimSuffix(s.GetHal()+", because "+s.GetHalReason(), ", because "))
	if reason := s.GetHostStackReason(); reason != "" {
		field("Host stack", "used, because "+reason)
	}
	failures := number(s.GetFailures())
	if s.GetLastFailure() != nil {
		failures += ", the last at " + localTime(s.GetLastFailure().AsTime())
	}
	field("Failures", failures)
	if c := s.GetCounters(); c != nil {
		field("Packets", fmt.Sprintf("%d sent, %d received, %d dropped", c.GetSent(), c.GetReceived(), c.GetDropped()))
		field("Last drop", c.GetLastDropReason())
		silence := c.GetLongestSilence().AsDuration()
		limit := protocol.GetDetectionTime().AsDuration()
		if silence > 0 && s.GetState() == api.State_STATE_UP {
			field("Longest silence", fmt.Sprintf("%.1f ms, which is %d%% of the detection time", silence.Seconds()*1000,
				100*silence/max(limit, 1)))
		} else if silence > 0 {
			field("Longest silence", fmt.Sprintf("%.1f ms, when it was last Up", silence.Seconds()*1000))
		}
	}
	if len(s.GetHistory()) > 0 {
		p.line("\nLast transitions:")
	}
	for _, t := range s.GetHistory() {
		p.line("  " + localTime(t.GetTime().AsTime()) + "  " + p.transition(t))
	}
}

// cBitRow shows the Control Plane Independent bit of each end.
func cBitRow(protocol *api.Protocol) []string {
	if protocol == nil {
		return []string{"C bit", "-", "-", ""}
	}
	return []string{
		"C bit", bitText(protocol.ControlPlaneIndependent), bitText(protocol.RemoteControlPlaneIndependent), "",
	}
}

func bitText(bit *bool) string {
	switch {
	case bit == nil:
		return "-"
	case *bit:
		return "set"
	}
	return "clear"
}

func (s screen) transition(t *api.Transition) string {
	from := stateTitles[t.GetFrom()]
	to := stateTitles[t.GetTo()]
	return from + " -> " + s.paint(to, to) + ": " + printable(t.GetReason(), "")
}

func (p *program) showBackends() *cobra.Command {
	return p.jsonFlag(&cobra.Command{
		Use:     "backends",
		Aliases: []string{"cards"},
		Short:   "Show the health, capacity and use of each HAL and line card",
		Args:    cobra.NoArgs,
		RunE: p.call(func(ctx context.Context, c *client.Client, _ []string) error {
			response, err := c.ListBackends(ctx, &api.ListBackendsRequest{})
			if err != nil {
				return err
			}
			all := []backendJSON{}
			rows := [][]string{{"Backend", "Sessions", "Capacity", "Health", "Drops"}}
			for _, b := range response.GetBackends() {
				all = append(all, backendJSON{
					b.GetName(), b.GetProblem() == "", b.GetProblem(), b.GetSessions(), nilIfZero(b.GetCapacity()),
					b.GetDrops(),
				})
				var drops []string
				for _, reason := range slices.Sorted(maps.Keys(b.GetDrops())) {
					if n := b.GetDrops()[reason]; n > 0 {
						drops = append(drops, reason+"="+number(n))
					}
				}
				rows = append(rows, []string{
					b.GetName(), number(b.GetSessions()), orDash(number(b.GetCapacity())), cmp.Or(b.GetProblem(), "ok"),
					orDash(strings.Join(drops, " ")),
				})
			}
			if p.json {
				return writeJSON(p.screen, all, "  ")
			}
			p.printWrappedTable(rows)
			return nil
		}),
	})
}
