package ctl

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/client"
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
)

// itemsShown is how many routes or changes a line of text names.
const itemsShown = 4

func (p *program) history() *cobra.Command {
	cmd := &cobra.Command{
		Use: "history [PEER]", Short: "Show what happened, also while no agent runs", Args: cobra.MaximumNArgs(1),
		Long: "Show the journal, oldest first: changes of state, routes, rules and LAG members that came or went, " +
			"starts, stops, reloads and what operators did. With a PEER it ends in a summary of the failures.",
		Example: "  bfdctl history 192.0.2.2 --since 12h",
	}
	selector := selectorFlags(cmd)
	lookBack := cmd.Flags().String("since", "", "only the last `DURATION`, such as 30m, 12h or 7d")
	stateDir := cmd.Flags().String("state-dir", "", "read the journal in this `DIR`, and ask no agent")
	cmd.RunE = p.call(func(ctx context.Context, c *client.Client, args []string) error {
		since, err := parseSince(*lookBack)
		if err != nil {
			return err
		}
		wants, err := recordFilter(selector(args))
		if err != nil {
			return err
		}
		withContext := func(r *journal.Record) bool { return wants(r) || !p.json && isOfTheAgent(r) }
		withSummary := len(args) > 0 && !p.json
		readFrom := since
		if withSummary {
			readFrom = always // an outage may have begun earlier
		}
		selection, err := p.readJournal(ctx, *stateDir, readFrom, withContext)
		if err != nil {
			return err
		}
		all := selection.Records()
		shown := all
		for len(shown) > 0 && (!wants(shown[0]) || shown[0].At().Before(since)) {
			shown = shown[1:]
		}
		if !slices.ContainsFunc(all, wants) && *stateDir == "" {
			err = checkName(ctx, c, selector(args).GetPeer())
		}
		if err != nil && status.Code(err) != codes.Unavailable {
			return err
		}
		if selection.Damaged > 0 {
			fmt.Fprintf(p.stderr, "bfdctl: the journal is damaged in %s, and the records there are left out\n",
				config.Count(selection.Damaged, "place"))
		}
		err = p.printRecords(shown)
		switch {
		case withSummary:
			p.printSummary(summarize(all, since))
		case len(shown) == 0 && !p.json:
			p.line("Nothing is recorded.")
		}
		return err
	})
	return p.jsonFlag(cmd)
}

// isOfTheAgent reports whether a record may bear on any session, as a restart or a reload does.
func isOfTheAgent(r *journal.Record) bool {
	return r.GetPeer() == "" && r.GetKind() != journal.KindRoute && r.GetKind() != journal.KindRule
}

func parseSince(text string) (time.Time, error) {
	if text == "" {
		return always, nil
	}
	length, err := time.ParseDuration(text)
	if digits, inDays := strings.CutSuffix(text, "d"); inDays {
		var days uint64
		days, err = strconv.ParseUint(digits, 10, 16)
		length = time.Duration(days) * 24 * time.Hour
	}
	if err != nil || length < 0 {
		return time.Time{}, fmt.Errorf("--since: %q is not a duration such as 30m, 12h or 7d", text)
	}
	return time.Now().Add(-length), nil
}

// recordFilter picks records as the agent picks sessions.
func recordFilter(sel *api.Selector) (func(*journal.Record) bool, error) {
	name := sel.GetPeer()
	iface := sel.GetInterface()
	// A default name is the peer, then any interface after an @, and then more after a comma.
	path, _, _ := strings.Cut(name, ",")
	address, onInterface, _ := strings.Cut(path, "@")
	peer := ""
	if addr, err := netip.ParseAddr(address); err == nil {
		peer = addr.WithZone("").Unmap().String()
		iface = cmp.Or(addr.Zone(), onInterface, iface)
	}
	local := ""
	if sel.GetLocal() != "" {
		addr, err := netip.ParseAddr(sel.GetLocal())
		if err != nil {
			return nil, fmt.Errorf("--local: %q is not an IPv4 or IPv6 address", sel.GetLocal())
		}
		local = addr.WithZone("").Unmap().String()
	}
	vrf := sel.GetVrf()
	return func(r *journal.Record) bool {
		isPeer := name == "" || name == r.GetName() || peer != "" && peer == r.GetPeer()
		onLink := iface == "" || iface == r.GetInterface() || iface == r.GetMember()
		inVRF := vrf == "" || vrf == cmp.Or(r.GetVrf(), "default")
		return isPeer && onLink && inVRF && (local == "" || local == r.GetLocal())
	}, nil
}

func (p *program) printRecords(records []*journal.Record) error {
	for _, r := range records {
		if !p.json {
			p.printWrapped(localTime(r.At())+"  ", recordText(r))
			continue
		}
		if err := writeJSON(p.screen, toRecordJSON(r), ""); err != nil {
			return err
		}
	}
	return nil
}

func recordText(r *journal.Record) string {
	text := r.GetReason()
	switch r.GetKind() {
	case journal.KindState:
		text = stateTitles[stateOf(r.GetFrom())] + " -> " + stateTitles[stateOf(r.GetTo())] + ": " + text
		if f := r.GetFailure(); f != nil {
			text += "; " + firstToGiveUp(f) + " gave up first"
		}
	case journal.KindDeleted:
		text = "deleted: " + text
	case journal.KindRoute, journal.KindRule, journal.KindMember:
		text = r.GetKind() + " " + r.GetEvent() + ": " + itemsText(r.GetItems()) + ", since " + text
	default:
		if len(r.GetItems()) > 0 {
			text += " (" + itemsText(r.GetItems()) + ")"
		}
	}
	if r.GetWho() != "" {
		text += ", by " + r.GetWho()
	}
	if r.GetPeer() == "" {
		return text
	}
	s := sessionOf(r)
	return peerAndName(s) + "  " + place(s) + "  " + text
}

func firstToGiveUp(f *journal.Failure) string {
	if f.GetPeerGaveUpFirst() {
		return "the peer"
	}
	return "this end"
}

func itemsText(items []string) string {
	text := strings.Join(items[:min(len(items), itemsShown)], "; ")
	if len(items) > itemsShown {
		text += fmt.Sprintf(" and %d more", len(items)-itemsShown)
	}
	return text
}
