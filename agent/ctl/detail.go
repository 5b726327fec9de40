package ctl

import (
	"fmt"
	"strings"

	"github.com/bfd-agent/bfd-agent/agent/api"
)

// lastTransitions is how many the full view of a session has.
const lastTransitions = 10

// details shows sessions in full. One alone is fitted to the screen.
func (s screen) details(sessions []*api.Session) {
	if len(sessions) > 1 {
		s.height = 0
	}
	for i, session := range sessions {
		if i > 0 {
			s.line("")
		}
		p := &page{screen: s}
		p.addHeadline(session)
		p.addBothEnds(session)
		p.addSettings(session)
		p.addCounts(session)
		p.addTransitions(session.GetHistory())
		p.print()
	}
}

func (p *page) addHeadline(s *api.Session) {
	title := stateTitle(s)
	peer := strings.TrimSuffix(s.GetPeer()+" on "+place(s), " on -")
	headline := fmt.Sprintf("Session with %s is %s, for %s.", peer, title, age(s.GetSince().AsTime()))
	p.addWrapped(essential, "", headline)
	p.parts[0].text = strings.Replace(p.parts[0].text, title+",", p.paint(title, title)+",", 1)
	if s.GetExplanation() != "" {
		p.addWrapped(essential, "", s.GetExplanation())
	}
	p.addLine(trifle, "")
}

func (p *page) addBothEnds(s *api.Session) {
	protocol := s.GetProtocol()
	ours := s.GetConfigured()
	theirs := protocol.GetRemote()
	var rows [][]string
	var worths []worth
	row := func(w worth, cells ...string) {
		rows = append(rows, cells)
		worths = append(worths, w)
	}
	row(essential, "", "Local", "Neighbor", "Actual")
	row(useful, "Address", orDash(s.GetLocal()), s.GetPeer(), "")
	row(minor, "MAC", orDash(protocol.GetLocalMac()), orDash(protocol.GetPeerMac()), "")
	row(minor, "Discriminator",
		orDash(number(s.GetLocalDiscriminator())), orDash(number(protocol.GetRemoteDiscriminator())), "")
	row(essential, "State", stateTitle(s), stateTitles[protocol.GetRemoteState()], "")
	row(useful, "Diagnostic", orDash(protocol.GetDiagnostic()), orDash(protocol.GetRemoteDiagnostic()), "")
	row(important, "TX interval", withUnit(ours.GetTx()), withUnit(theirs.GetTx()), withUnit(protocol.GetTxInterval()))
	row(important, "RX interval", withUnit(ours.GetRx()), withUnit(theirs.GetRx()), withUnit(protocol.GetRxInterval()))
	row(useful, "Multiplier", number(ours.GetMultiplier()), orDash(number(theirs.GetMultiplier())), "")
	row(important, "Detection time", "", "", withUnit(protocol.GetDetectionTime()))
	row(trifle, cBitRow(protocol)...)
	ownLine := "" // for an address that is too long for the table
	if p.width > 0 && tableWidth(columnWidths(rows)) > p.width {
		rows[1] = []string{"Address", "see below", "see above", ""}
		ownLine = s.GetLocal()
	}
	for i, line := range p.table(rows) {
		p.addLine(worths[i], line)
	}
	p.addLine(trifle, "")
	p.addField(useful, "Local address", ownLine)
}

func (p *page) addField(w worth, name, text string) {
	if text != "" {
		p.addWrapped(w, fmt.Sprintf("%-18s", name+":"), text)
	}
}

func (p *page) addSettings(s *api.Session) {
	if givenName(s) == "" {
		p.addField(trifle, "Name", s.GetName())
	}
	p.addField(important, "Name", givenName(s))
	p.addField(important, "Description", s.GetDescription())
	p.addField(useful, "Device", s.GetDevice())
	p.addField(useful, "Profile", strings.Join(s.GetProfiles(), ", "))
	if unknown := s.GetUnknownProfiles(); len(unknown) > 0 {
		p.addField(important, "Unknown profile",
			strings.Join(unknown, ", ")+" (named by a client, but not under profiles)")
	}
	p.addField(trifle, "Role", role(s))
	if s.GetAuth() == "none" {
		p.addField(trifle, "Authentication", s.GetAuth())
	} else {
		p.addField(useful, "Authentication", s.GetAuth())
		p.addField(important, "Keys", keysText(s))
	}
	p.addField(minor, "Minimum TTL", strings.Trim(orDash(number(s.GetMinTtl())), "-"))
	p.addField(minor, "Padded to", strings.Trim(orDash(number(s.GetPadTo())), "-"))
	if s.Dscp != nil {
		p.addField(trifle, "DSCP", number(s.GetDscp()))
	}
	p.addField(useful, "Clients", strings.Join(s.GetClients(), ", "))
	p.addField(useful, "HAL", strings.TrimSuffix(s.GetHal()+", because "+s.GetHalReason(), ", because "))
	if reason := s.GetHostStackReason(); reason != "" {
		p.addField(minor, "Host stack", "used, because "+reason)
	}
}

func keysText(s *api.Session) string {
	var ids, phrases []string
	for _, id := range s.GetKeyIds() {
		ids = append(ids, number(id))
	}
	if len(ids) > 0 {
		phrases = append(phrases, "we sign with "+ids[0]+", and accept "+strings.Join(ids, ", "))
	}
	if c := s.GetCounters(); c != nil && c.RemoteKeyId != nil {
		phrases = append(phrases, "the peer signs with "+number(c.GetRemoteKeyId()))
	}
	return strings.Join(phrases, "; ")
}

func (p *page) addCounts(s *api.Session) {
	failures := number(s.GetFailures())
	if s.GetLastFailure() != nil {
		failures += ", the last at " + localTime(s.GetLastFailure().AsTime())
	}
	p.addField(important, "Failures", failures)
	c := s.GetCounters()
	if c == nil {
		return
	}
	p.addField(important, "Packets",
		fmt.Sprintf("%d sent, %d received, %d dropped", c.GetSent(), c.GetReceived(), c.GetDropped()))
	p.addField(important, "Lost packets", lossText(s))
	p.addField(useful, "Last drop", c.GetLastDropReason())
	silence := c.GetLongestSilence().AsDuration()
	limit := s.GetProtocol().GetDetectionTime().AsDuration()
	if silence > 0 && s.GetState() == api.State_STATE_UP {
		p.addField(important, "Longest silence",
			fmt.Sprintf("%.1f ms, which is %d%% of the detection time", silence.Seconds()*1000,
				100*silence/max(limit, 1)))
	} else if silence > 0 {
		p.addField(useful, "Longest silence", fmt.Sprintf("%.1f ms, when it was last Up", silence.Seconds()*1000))
	}
}

func lossText(s *api.Session) string {
	c := s.GetCounters()
	if c.Lost == nil {
		return ""
	}
	text := number(c.GetLost())
	if c.GetLost() == 0 {
		return text
	}
	text += fmt.Sprintf(", or %.2g%%", 100*float64(c.GetLost())/float64(c.GetLost()+c.GetReceived()))
	if !strings.HasPrefix(s.GetAuth(), "meticulous") {
		text += ", estimated"
	}
	if c.GetLostLately() > 0 {
		text += "; the last within a minute"
	}
	return text
}

func (p *page) addTransitions(all []*api.Transition) {
	all = all[max(0, len(all)-lastTransitions):]
	if len(all) == 0 {
		return
	}
	p.addLine(trifle, "")
	p.addLine(essential, "Last transitions:")
	for i, t := range all {
		w := trifle
		switch later := len(all) - 1 - i; {
		case later == 0:
			w = essential
		case later < 3: // which is back to the last failure
			w = important
		}
		p.addWrapped(w, "  "+localTime(t.GetTime().AsTime())+"  ", screen{}.transition(t))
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
