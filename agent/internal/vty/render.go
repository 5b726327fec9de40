package vty

import (
	"cmp"
	"encoding/json"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/frrconf"
)

// This file lays rows out as bfdd does, since scripts read its text too.

type row interface{ writeTo(*page) }

// render returns the answer to a question. The title is for one about a single peer.
func render[R row](q question, rows []R, title string) (string, error) {
	switch {
	case q.json && q.isForOne():
		return jsonText(json.MarshalIndent(rows[0], "", "  "))
	case q.json:
		return jsonText(json.MarshalIndent(rows, "", "  "))
	case !q.isForOne():
		title = "BFD Peers:\n"
	}
	var p page
	p.text.WriteString(title)
	for _, r := range rows {
		r.writeTo(&p)
		p.line(0, "")
	}
	return p.text.String(), nil
}

// jsonText takes out the space after each key, where FRR has none.
func jsonText(indented []byte, err error) (string, error) {
	var text strings.Builder
	for line := range strings.Lines(string(indented)) {
		text.WriteString(strings.Replace(line, `": `, `":`, 1))
	}
	return text.String() + "\n", err
}

type page struct{ text strings.Builder }

func (p *page) line(depth int, text string) {
	p.text.WriteString(strings.Repeat("\t", depth) + text + "\n")
}

// field leaves out one whose value is empty.
func (p *page) field(depth int, name, value string) {
	if value != "" {
		p.line(depth, name+": "+value)
	}
}

func number[N uint8 | uint32 | uint64](n N) string { return strconv.FormatUint(uint64(n), 10) }

func millis(n int64) string { return strconv.FormatInt(n, 10) + "ms" }

func echoMillis(n int64) string {
	if n == 0 {
		return "disabled"
	}
	return millis(n)
}

// span is empty for nil.
func span(seconds *int64) (text string) {
	if seconds == nil {
		return ""
	}
	const minute, hour, day = 60, 60 * 60, 24 * 60 * 60
	left := *seconds
	for _, unit := range []struct {
		name    string
		seconds int64
	}{{"year", 360 * day}, {"month", 30 * day}, {"day", day}, {"hour", hour}, {"minute", minute}} {
		if left >= unit.seconds {
			text += fmt.Sprintf("%d %s(s), ", left/unit.seconds, unit.name)
			left %= unit.seconds
		}
	}
	return fmt.Sprintf("%s%d second(s)", text, left)
}

func (h heading) writeTo(p *page) {
	path := config.Values{"peer": h.Peer, "local": h.Local, "vrf": h.VRF, "interface": h.Interface}
	if h.Multihop {
		path["multihop"] = "true"
	}
	p.line(1, frrconf.PeerTitle(path))
	p.field(2, "label", h.Label)
}

func (r peer) writeTo(p *page) {
	r.heading.writeTo(p)
	switch a := r.Authentication; {
	case a.Enabled:
		p.line(2, "Authentication is enabled (key-chain-name "+cmp.Or(a.KeyChain, "-")+", crypto-used "+a.Type+")")
	case a.Configured:
		p.line(2, "Authentication is configured (key-chain-name "+a.KeyChain+")")
	}
	p.field(2, "ID", number(r.ID))
	p.field(2, "Remote ID", number(r.RemoteID))
	if r.Passive {
		p.line(2, "Passive mode")
	} else {
		p.line(2, "Active mode")
	}
	if r.Multihop {
		p.field(2, "Minimum TTL", number(r.MinTTL))
	}
	p.field(2, "Status", r.Status)
	p.field(2, "Uptime", span(r.Uptime))
	p.field(2, "Downtime", span(r.Downtime))
	p.field(2, "Diagnostics", r.Diagnostic)
	p.field(2, "Remote diagnostics", r.RemoteDiagnostic)
	p.field(2, "Peer Type", r.Type)
	p.field(2, "RTT min/avg/max", fmt.Sprintf("%d/%d/%d usec", r.MinRTT, r.MeanRTT, r.MaxRTT))
	p.line(2, "Local timers:")
	p.field(3, "Detect-multiplier", number(r.Multiplier))
	p.field(3, "Receive interval", millis(r.RX))
	p.field(3, "Transmission interval", millis(r.TX))
	p.field(3, "Echo receive interval", echoMillis(r.EchoRX))
	p.field(3, "Echo transmission interval", echoMillis(r.EchoTX))
	p.line(2, "Remote timers:")
	p.field(3, "Detect-multiplier", number(r.RemoteMultiplier))
	p.field(3, "Receive interval", millis(r.RemoteRX))
	p.field(3, "Transmission interval", millis(r.RemoteTX))
	p.field(3, "Echo receive interval", echoMillis(r.RemoteEchoRX))
}

func (r counters) writeTo(p *page) {
	r.heading.writeTo(p)
	p.field(2, "Control packet input", number(r.Received)+" packets")
	p.field(2, "Control packet output", number(r.Sent)+" packets")
	p.field(2, "Echo packet input", number(r.EchoReceived)+" packets")
	p.field(2, "Echo packet output", number(r.EchoSent)+" packets")
	p.field(2, "Session up events", number(r.Ups))
	p.field(2, "Session down events", number(r.Downs))
	p.field(2, "Zebra notifications", number(r.Notifications))
}

func briefText(peers []peer) string {
	var p page
	columns := func(id, local, peer, state string) {
		p.line(0, fmt.Sprintf("%-10s %-40s %-40s%-15s", id, local, peer, state))
	}
	p.field(0, "Session count", strconv.Itoa(len(peers)))
	columns("SessionId", "LocalAddress", "PeerAddress", "Status")
	columns("=========", "============", "===========", "======")
	for _, r := range peers {
		columns(number(r.ID), r.source, r.Peer, strings.Replace(r.Status, "shutdown", "admin-down", 1))
	}
	return p.text.String()
}

// include keeps the lines that match a pattern.
func include(text, pattern string) (string, error) {
	matcher, err := regexp.CompilePOSIX(pattern)
	if err != nil {
		return "", err
	}
	var kept strings.Builder
	for line := range strings.Lines(text) {
		if matcher.MatchString(strings.TrimSuffix(line, "\n")) {
			kept.WriteString(line)
		}
	}
	return kept.String(), nil
}
