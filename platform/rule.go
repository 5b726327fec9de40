package platform

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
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
	err = r.dump(unix.RTM_GETRULE, unix.RtMsg{}, func(data []byte) {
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
	err := r.request(1, func(int) *nl.NetlinkRequest { return rule.request(add) })[0]
	if err != nil {
		return fmt.Errorf("rule %d for table %d: %w", rule.Priority, rule.Table, err)
	}
	return nil
}

// request returns the message that adds or deletes the rule. Its header, struct fib_rule_hdr, has
// the shape of a route's, with the action in the place of the type.
func (r Rule) request(add bool) *nl.NetlinkRequest {
	request := newRequest(unix.RTM_DELRULE, 0)
	if add {
		request = newRequest(unix.RTM_NEWRULE, unix.NLM_F_CREATE)
	}
	request.AddData(&nl.RtMsg{RtMsg: unix.RtMsg{
		Family: family(r.IPv6), Type: unix.FR_ACT_TO_TBL,
		Dst_len: uint8(max(r.To.Bits(), 0)), Src_len: uint8(max(r.From.Bits(), 0)),
	}})
	request.AddData(uint32Attribute(unix.FRA_PRIORITY, r.Priority))
	request.AddData(uint32Attribute(unix.FRA_TABLE, r.Table))
	request.AddData(nl.NewRtAttr(unix.FRA_PROTOCOL, nl.Uint8Attr(routeProtocol)))
	for kind, prefix := range map[int]netip.Prefix{unix.FRA_SRC: r.From, unix.FRA_DST: r.To} {
		if prefix.IsValid() {
			request.AddData(addressAttribute(kind, prefix.Addr()))
		}
	}
	for kind, name := range map[int]string{unix.FRA_IIFNAME: r.Input, unix.FRA_OIFNAME: r.Output} {
		if name != "" {
			request.AddData(nl.NewRtAttr(kind, nl.ZeroTerminated(name)))
		}
	}
	if r.Mark != 0 {
		request.AddData(uint32Attribute(unix.FRA_FWMARK, r.Mark))
		request.AddData(uint32Attribute(unix.FRA_FWMASK, r.MarkMask))
	}
	return request
}

func parseRule(b []byte) (rule Rule, ours bool) {
	header, rest := decode[unix.RtMsg](b)
	rule.IPv6 = header.Family == unix.AF_INET6
	for kind, value := range attributes(rest) {
		switch kind {
		case unix.FRA_PRIORITY:
			rule.Priority = uint32Of(value)
		case unix.FRA_TABLE:
			rule.Table = uint32Of(value)
		case unix.FRA_DST:
			rule.To = netip.PrefixFrom(addrOf(value), int(header.Dst_len))
		case unix.FRA_SRC:
			rule.From = netip.PrefixFrom(addrOf(value), int(header.Src_len))
		case unix.FRA_IIFNAME:
			rule.Input = unix.ByteSliceToString(value)
		case unix.FRA_OIFNAME:
			rule.Output = unix.ByteSliceToString(value)
		case unix.FRA_FWMARK:
			rule.Mark = uint32Of(value)
		case unix.FRA_FWMASK:
			rule.MarkMask = uint32Of(value)
		case unix.FRA_PROTOCOL:
			ours = bytes.Equal(value, nl.Uint8Attr(routeProtocol))
		}
	}
	return rule, ours
}
