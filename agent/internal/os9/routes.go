package os9

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
)

type staticRoute struct {
	source
	prefix    netip.Prefix
	via       netip.Addr
	port, vrf string
	distance  int
	problem   string
}

// A coverage is one "ip route bfd".
type coverage struct {
	source
	ipv6      bool
	vrf, list string
	timers    timers
}

type prefixRule struct {
	permit      bool
	prefix      netip.Prefix // invalid for any
	least, most int
}

func (c *switchConfig) readPrefixRule(words command) (known bool) {
	words.option("s*eq")
	rule := prefixRule{permit: words.take("p*ermit"), most: 128}
	if !rule.permit && !words.take("den*y") {
		return false
	}
	if !words.take("a*ny") {
		var err error
		rule.prefix, err = words.prefix()
		if err != nil {
			return false
		}
		rule.prefix = rule.prefix.Masked()
		rule.least = rule.prefix.Bits()
		rule.most = rule.prefix.Bits()
		if n, err := strconv.Atoi(words.option("g*e")); err == nil {
			rule.least = n
			rule.most = 128
		}
		if n, err := strconv.Atoi(words.option("l*e")); err == nil {
			rule.most = n
		}
	}
	c.lists[c.block.name] = append(c.lists[c.block.name], rule)
	return true
}

func permits(rules []prefixRule, p netip.Prefix) bool {
	for _, r := range rules {
		if (!r.prefix.IsValid() || r.prefix.Contains(p.Addr())) && p.Bits() >= r.least && p.Bits() <= r.most {
			return r.permit
		}
	}
	return false
}

// readRoute takes what follows "ip route". With undo the line began with "no".
func (c *switchConfig) readRoute(at source, words command, ipv6, undo bool) error {
	if words.take("b*fd") {
		return c.readCoverage(at, words, ipv6, undo)
	}
	r := parseRoute(at, words)
	if !undo {
		c.routes = append(c.routes, r)
		return nil
	}
	c.routes = slices.DeleteFunc(c.routes, func(old staticRoute) bool {
		sameHop := (!r.via.IsValid() || old.via == r.via) && (r.port == "" || old.port == r.port)
		return old.prefix == r.prefix && old.vrf == r.vrf && sameHop
	})
	return nil
}

func (c *switchConfig) readCoverage(at source, words command, ipv6, undo bool) (err error) {
	cover := coverage{source: at, ipv6: ipv6}
	cover.vrf = words.option("v*rf")
	cover.list = words.option("p*refix-list")
	cover.timers, err = words.timers()
	if err != nil {
		return err
	}
	c.coverages = slices.DeleteFunc(c.coverages, func(old coverage) bool {
		return old.ipv6 == cover.ipv6 && old.vrf == cover.vrf && old.list == cover.list
	})
	if !undo {
		c.coverages = append(c.coverages, cover)
	}
	return nil
}

func parseRoute(at source, words command) staticRoute {
	r := staticRoute{source: at, vrf: words.option("v*rf")}
	prefix, err := words.prefix()
	r.prefix = prefix.Masked()
	if err != nil {
		r.prefix = netip.PrefixFrom(netip.IPv4Unspecified(), 0)
		r.problem = "its prefix is not understood"
	}
	for len(words) > 0 {
		word := words.next()
		address, notAddress := netip.ParseAddr(word)
		distance, notNumber := strconv.Atoi(word)
		switch {
		case notAddress == nil:
			r.via = address
		case notNumber == nil:
			r.distance = distance
		case matches(word, "na*me") || matches(word, "ta*g"):
			words.next()
		case linuxName(word) != "":
			r.port = linuxName(word)
		case len(words) > 0 && linuxName(word+" "+words[0]) != "":
			r.port = linuxName(word + " " + words.next())
		default:
			r.problem = fmt.Sprintf("%q has no equal here", word)
		}
	}
	return r
}
