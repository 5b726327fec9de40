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
	state := newStateFlag(cmd)
	cmd.RunE = p.call(func(ctx context.Context, c *client.Client, args []string) error {
		args, detailed, err := cutDetail(ctx, c, args)
		if err != nil {
			return err
		}
		sessions, err := listSessions(ctx, c, selector(args))
		if err != nil {
			return err
		}
		summary := tally(sessions)
		sessions = state.pick(sessions)
		if p.json {
			all := make([]sessionJSON, len(sessions))
			for i, s := range sessions {
				all[i] = toJSON(s)
			}
			return writeJSON(p.screen, all, "  ")
		}
		if detailed && len(sessions) > 0 {
			p.details(p.withLastTransitions(ctx, sessions))
			return nil
		}
		rows := [][]string{{
			"  LocalAddr", "RemoteAddr", "Interface", "State", "Rx-int", "Tx-int", "Mult",
			"Since", "Fails", "HAL", "Clients", "Name",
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
				orDash(s.GetHal()), strings.Join(s.GetClients(), ","), orDash(givenName(s)),
			})
		}
		p.printSessionTable(withoutEmpty(rows, "Name"), summary)
		return nil
	})
	return p.jsonFlag(cmd)
}

func (s screen) printSessionTable(rows [][]string, summary string) {
	rows, dropped := fit(rows, s.width,
		"Mult", "HAL", "Fails", "  LocalAddr", "Tx-int", "Rx-int", "Clients", "Since", "Name")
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
	count := map[string]uint32{}
	for _, s := range sessions {
		count[stateKeyword(s)]++
	}
	return tallyOf(count)
}

func tallyOf(count map[string]uint32) string {
	var total uint32
	var text string
	for _, state := range [][2]string{
		{"up", "Up"}, {"init", "Init"}, {"down", "Down"}, {"admin-down", "AdminDown"}, {"stale", "Stale"},
	} {
		if n := count[state[0]]; n > 0 {
			total += n
			text += fmt.Sprintf(", %d %s", n, state[1])
		}
	}
	return fmt.Sprintf("Sessions: %d%s", total, text)
}

func (p *program) showSession() *cobra.Command {
	cmd := &cobra.Command{
		Use: "session PEER", Short: "Show one session in full, and why it is not Up", Args: cobra.ExactArgs(1),
		Long: "Show one session in full, and why it is not Up. PEER is an address, or the name of a static session. " +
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
		p.details(p.withLastTransitions(ctx, sessions))
		return nil
	})
	return p.jsonFlag(cmd)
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
			rows := [][]string{{"Backend", "Sessions", "Capacity", "Load", "Health", "Drops"}}
			for _, b := range response.GetBackends() {
				all = append(all, toBackendJSON(b))
				var drops []string
				for _, reason := range slices.Sorted(maps.Keys(b.GetDrops())) {
					if n := b.GetDrops()[reason]; n > 0 {
						drops = append(drops, reason+"="+number(n))
					}
				}
				rows = append(rows, []string{
					b.GetName(), number(b.GetSessions()), orDash(number(b.GetCapacity())), orDash(loadText(b)),
					cmp.Or(b.GetProblem(), "ok"), orDash(strings.Join(drops, " ")),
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

func loadText(b *api.Backend) string {
	if b.Load == nil {
		return ""
	}
	return fmt.Sprintf("%.0f%%", 100*b.GetLoad())
}
