package platform

import (
	"net/netip"

	"golang.org/x/sys/unix"
)

// A Rule is a policy routing rule that looks up a table.
type Rule struct {
	IPv6            bool
	Priority, Table uint32
	From, To        netip.Prefix // invalid for any, never of length zero
	Input, Output   string
	Mark, MarkMask  uint32
}

// Rules returns our rules.
func (r *Router) Rules() (map[Rule]bool, error) {
	rules := map[Rule]bool{}
	return rules, r.dump(unix.RTM_GETRULE, [unix.SizeofRtMsg]byte{}, func(data []byte) {
		if rule, ours := parseRule(data); ours {
			rules[rule] = true
		}
	})
}

// SetRule adds or deletes a rule. Our mark is part of what the kernel matches,
// so another's rule is never deleted.
func (r *Router) SetRule(rule Rule, present bool) error {
	body := []byte{family(rule.IPv6), byte(max(rule.To.Bits(), 0)), byte(max(rule.From.Bits(), 0)), 0, 0, 0, 0, unix.FR_ACT_TO_TBL, 0, 0, 0, 0}
	body = appendUint32(appendUint32(body, unix.FRA_PRIORITY, rule.Priority), unix.FRA_TABLE, rule.Table)
	body = appendAttribute(body, unix.FRA_PROTOCOL, []byte{routeProtocol})
	for kind, prefix := range map[uint16]netip.Prefix{unix.FRA_SRC: rule.From, unix.FRA_DST: rule.To} {
		if prefix.IsValid() {
			body = appendAttribute(body, kind, prefix.Addr().AsSlice())
		}
	}
	for kind, name := range map[uint16]string{unix.FRA_IIFNAME: rule.Input, unix.FRA_OIFNAME: rule.Output} {
		if name != "" {
			body = appendAttribute(body, kind, append([]byte(name), 0))
		}
	}
	if rule.Mark != 0 {
		body = appendUint32(appendUint32(body, unix.FRA_FWMARK, rule.Mark), unix.FRA_FWMASK, rule.MarkMask)
	}
	return r.request(1, func(b []byte, _ int) []byte {
		if present {
			return appendMessage(b, unix.RTM_NEWRULE, unix.NLM_F_CREATE, 0, body)
		}
		return appendMessage(b, unix.RTM_DELRULE, 0, 0, body)
	})[0]
}

func parseRule(b []byte) (rule Rule, ours bool) {
	if len(b) < unix.SizeofRtMsg {
		return rule, false
	}
	rule.IPv6 = b[0] == unix.AF_INET6
	for kind, value := range attributes(b[unix.SizeofRtMsg:]) {
		switch kind {
		case unix.FRA_PRIORITY:
			rule.Priority = uint32Of(value)
		case unix.FRA_TABLE:
			rule.Table = uint32Of(value)
		case unix.FRA_DST:
			rule.To = netip.PrefixFrom(addrOf(value), int(b[1]))
		case unix.FRA_SRC:
			rule.From = netip.PrefixFrom(addrOf(value), int(b[2]))
		case unix.FRA_IIFNAME:
			rule.Input = unix.ByteSliceToString(value)
		case unix.FRA_OIFNAME:
			rule.Output = unix.ByteSliceToString(value)
		case unix.FRA_FWMARK:
			rule.Mark = uint32Of(value)
		case unix.FRA_FWMASK:
			rule.MarkMask = uint32Of(value)
		case unix.FRA_PROTOCOL:
			ours = len(value) > 0 && value[0] == routeProtocol
		}
	}
	return rule, ours
}
