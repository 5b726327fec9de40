package platform

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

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
	list, err := r.listRules()
	rules := make(map[Rule]bool, len(list))
	for _, rule := range list {
		rules[rule] = true
	}
	return rules, err
}

// listRules returns our rules in the kernel's order. One may be there more than once.
func (r *Router) listRules() (list []Rule, err error) {
	err = r.dump(unix.RTM_GETRULE, [unix.SizeofRtMsg]byte{}, func(data []byte) {
		if rule, ours := parseRule(data); ours {
			list = append(list, rule)
		}
	})
	return list, err
}

// SetRule adds or deletes one rule, as SetRules would.
func (r *Router) SetRule(rule Rule, present bool) error {
	wanted, err := r.listRules()
	if err != nil {
		return err
	}
	if present {
		return r.SetRules(append(wanted, rule))
	}
	return r.SetRules(slices.DeleteFunc(wanted, func(other Rule) bool { return other == rule }))
}

// SetRules makes wanted our only rules, each of them once. A rule that stays is never
// absent for a moment. Our mark is part of what the kernel matches, so another's rule is
// never deleted.
func (r *Router) SetRules(wanted []Rule) error {
	list, err := r.listRules()
	if err != nil {
		return err
	}
	return changeRules(list, wanted, r.requestRule)
}

// changeRules turns the kernel's list into the wanted rules, by requests to add or delete one.
func changeRules(list, wanted []Rule, request func(rule Rule, add bool) error) error {
	var errs []error
	surplus := map[Rule]int{}
	for _, rule := range list {
		surplus[rule]++
	}
	isWanted := map[Rule]bool{}
	for _, rule := range wanted {
		switch {
		case isWanted[rule]:
		case surplus[rule] > 0:
			surplus[rule]--
		default:
			err := request(rule, true)
			if err == nil {
				list = append(list, rule)
			}
			errs = append(errs, err)
		}
		isWanted[rule] = true
	}

	// The kernel deletes the first rule that a request covers, which may be a narrower one.
	// If that has to stay, a copy of it goes to the end first.
	for _, rule := range slices.Clone(list) {
		for surplus[rule] > 0 {
			first := slices.IndexFunc(list, rule.covers)
			victim := list[first]
			if surplus[victim] == 0 {
				if err := request(victim, true); err != nil {
					errs = append(errs, err)
					break
				}
				list = append(list, victim)
				surplus[victim]++
			}
			if err := request(rule, false); err != nil {
				errs = append(errs, err)
				break
			}
			list = slices.Delete(list, first, first+1)
			surplus[victim]--
		}
	}
	return errors.Join(errs...)
}

// covers reports whether a request to delete r matches other. The kernel compares only
// the selectors that the request has.
func (r Rule) covers(other Rule) bool {
	if !r.From.IsValid() {
		other.From = netip.Prefix{}
	}
	if !r.To.IsValid() {
		other.To = netip.Prefix{}
	}
	if r.Input == "" {
		other.Input = ""
	}
	if r.Output == "" {
		other.Output = ""
	}
	if r.Mark == 0 {
		other.Mark = 0
		other.MarkMask = r.MarkMask
	}
	return r == other
}

func (r *Router) requestRule(rule Rule, add bool) error {
	message := appendMessage(nil, unix.RTM_DELRULE, 0, 0, rule.body())
	if add {
		message = appendMessage(nil, unix.RTM_NEWRULE, unix.NLM_F_CREATE, 0, rule.body())
	}
	err := r.request(1, func(b []byte, _ int) []byte { return append(b, message...) })[0]
	if err != nil {
		return fmt.Errorf("rule %d for table %d: %w", rule.Priority, rule.Table, err)
	}
	return nil
}

// body returns the rule as struct fib_rule_hdr and its attributes.
func (r Rule) body() []byte {
	body := make([]byte, unix.SizeofRtMsg)
	body[0] = family(r.IPv6)
	body[1] = byte(max(r.To.Bits(), 0))
	body[2] = byte(max(r.From.Bits(), 0))
	body[7] = unix.FR_ACT_TO_TBL
	body = appendUint32(body, unix.FRA_PRIORITY, r.Priority)
	body = appendUint32(body, unix.FRA_TABLE, r.Table)
	body = appendAttribute(body, unix.FRA_PROTOCOL, []byte{routeProtocol})
	for kind, prefix := range map[uint16]netip.Prefix{unix.FRA_SRC: r.From, unix.FRA_DST: r.To} {
		if prefix.IsValid() {
			body = appendAttribute(body, kind, prefix.Addr().AsSlice())
		}
	}
	for kind, name := range map[uint16]string{unix.FRA_IIFNAME: r.Input, unix.FRA_OIFNAME: r.Output} {
		if name != "" {
			body = appendAttribute(body, kind, append([]byte(name), 0))
		}
	}
	if r.Mark != 0 {
		body = appendUint32(body, unix.FRA_FWMARK, r.Mark)
		body = appendUint32(body, unix.FRA_FWMASK, r.MarkMask)
	}
	return body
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
