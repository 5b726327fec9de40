package os9

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// A source is a line of the capture.
type source struct {
	number int
	text   string
}

// timers are those of one command. Zero values are left to the defaults.
type timers struct {
	tx, rx, multiplier int
	role               string
}

type port struct {
	name, vrf string
	subnets   []netip.Prefix
	timers    timers
	disabled  bool
}

type neighbor struct {
	source
	address netip.Addr
	port    *port // nil if it has to be found
	vrf     string
	timers  *timers
}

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

// A switchConfig is what matters of a running-config.
type switchConfig struct {
	recognized, enabled bool
	ports               []*port
	portsByName         map[string]*port
	neighbors           []neighbor
	routes              []staticRoute
	coverages           []coverage
	lists               map[string][]prefixRule
	notes               []Note
	multihop            map[netip.Addr]bool // BGP's neighbors

	// The block that is being read. Indentation does not survive a pager, so a
	// block lasts until "!" or the next line that can only be global.
	port         *port
	list         string
	router, vrf  string
	routerTimers *timers
}

func (c *switchConfig) note(at source, reason string) {
	c.notes = append(c.notes, Note{at.number, at.text, reason})
}

// A command is a line's words, from which a parser takes the first few.
type command []string

// take removes the keywords from the front if they are all there.
func (c *command) take(keywords ...string) bool {
	if len(*c) < len(keywords) || !slices.EqualFunc((*c)[:len(keywords)], keywords, strings.EqualFold) {
		return false
	}
	*c = (*c)[len(keywords):]
	return true
}

func (c *command) next() (word string) {
	if len(*c) > 0 {
		word = (*c)[0]
		*c = (*c)[1:]
	}
	return word
}

// option takes a keyword and its value, if they come next.
func (c *command) option(keyword string) string {
	if c.take(keyword) {
		return c.next()
	}
	return ""
}

func (c *command) address() (netip.Addr, error) {
	word := c.next()
	address, err := netip.ParseAddr(word)
	if err != nil || address.Zone() != "" {
		return address, fmt.Errorf("%q is not an address", word)
	}
	return address, nil
}

// prefix takes A/N, or an address and a mask.
func (c *command) prefix() (netip.Prefix, error) {
	word := c.next()
	if !strings.Contains(word, "/") {
		mask := c.next()
		if ones, bits := net.IPMask(net.ParseIP(mask).To4()).Size(); bits > 0 {
			mask = "/" + strconv.Itoa(ones)
		}
		word += mask
	}
	prefix, err := netip.ParsePrefix(word)
	return prefix.Masked(), err
}

// timers takes the rest of the command.
func (c *command) timers() (t timers, err error) {
	for len(*c) > 0 {
		keyword := strings.ToLower(c.next())
		value := strings.ToLower(c.next())
		n, err := strconv.Atoi(value)
		switch field := map[string]*int{"interval": &t.tx, "min_rx": &t.rx, "multiplier": &t.multiplier}[keyword]; {
		case keyword == "role" && (value == "active" || value == "passive"):
			t.role = value
		case field == nil || err != nil || n < 1:
			return timers{}, fmt.Errorf("%q is not understood", strings.TrimSpace(keyword+" "+value))
		default:
			*field = n
		}
	}
	return t, nil
}

func (c *switchConfig) read(at source) {
	words := command(strings.Fields(at.text))
	isBFD := slices.ContainsFunc(words[:min(len(words), 4)], func(w string) bool { return strings.EqualFold(w, "bfd") })
	if words.take("description") || words.take("name") || words.take("hostname") || words.take("show") ||
		words.take("sh") || words.take("do") ||
		slices.Contains(words, "description") {
		return
	}
	known, err := c.readGlobal(at, words)
	switch {
	case known:
		c.recognized = true
	case c.port != nil:
		known, err = c.readInterface(at, words)
	case c.router != "":
		known, err = c.readRouter(at, words)
	case c.list != "":
		c.readPrefixRule(words)
	}
	if !known && isBFD {
		err = errors.New("this command is not known here")
	}
	if err != nil {
		c.note(at, err.Error())
	}
}

func (c *switchConfig) readGlobal(at source, words command) (known bool, err error) {
	leave := func() {
		c.port = nil
		c.list = ""
		c.router = ""
		c.vrf = ""
	}
	ipv6 := strings.EqualFold(words[0], "ipv6")
	switch {
	case c.router != "" && at.text == "!": // BGP's address families have them too
	case strings.HasPrefix(at.text, "!"), len(words) == 1 && (words.take("end") || words.take("exit")):
		leave()
	case words.take("interface"):
		leave()
		if name := linuxName(strings.Join(words, " ")); name != "" {
			if c.portsByName[name] == nil {
				c.portsByName[name] = &port{name: name}
				c.ports = append(c.ports, c.portsByName[name])
			}
			c.port = c.portsByName[name]
		}
	case words.take("router"), c.port == nil && words.take("ipv6", "router"):
		leave()
		c.router = strings.ToLower(words.next())
		c.routerTimers = &timers{}
	case words.take("ip", "prefix-list"), words.take("ipv6", "prefix-list"):
		leave()
		c.list = words.next()
	case words.take("ip", "route"), words.take("ipv6", "route"):
		leave()
		return true, c.readRoute(at, words, ipv6)
	case words.take("bfd", "protocol-liveness"):
		return true, errors.New("there is nothing to set: a session says AdminDown when its last client leaves")
	case c.port == nil && words.take("bfd", "enable"):
		c.enabled = true
	default:
		return false, nil
	}
	return true, nil
}

func (c *switchConfig) readInterface(at source, words command) (known bool, err error) {
	p := c.port
	switch {
	case words.take("ip", "vrf", "forwarding"):
		p.vrf = words.next()
	case words.take("ip", "address"), words.take("ipv6", "address"):
		if subnet, err := words.prefix(); err == nil {
			p.subnets = append(p.subnets, subnet)
		}
	case words.take("bfd", "enable"):
		p.disabled = false
	case words.take("no", "bfd", "enable"):
		p.disabled = true
	case words.take("vrrp", "bfd", "all-neighbors"):
		return true, errors.New(
			"VRRP's neighbors are not in the configuration; add a session for each, and track it with bfdctl check")
	case words.take("bfd", "neighbor"), words.take("vrrp", "bfd", "neighbor"):
		n := neighbor{source: at, port: p, timers: &timers{}}
		n.address, err = words.address()
		if err == nil {
			*n.timers, err = words.timers()
		}
		if err == nil {
			c.neighbors = append(c.neighbors, n)
		}
	case words.take("bfd"):
		var t timers
		t, err = words.timers()
		if err == nil {
			p.timers = t
		}
	case words.take("ip", "ospf", "bfd"), words.take("ipv6", "ospf", "bfd"), words.take("isis", "bfd"):
		return true, errRouting
	default:
		return false, nil
	}
	return true, err
}

var errRouting = errors.New(
	"a routing protocol asks for these sessions; turn BFD on in FRR, and run the agent with --frr-dplane")

func (c *switchConfig) readRouter(at source, words command) (known bool, err error) {
	switch {
	case words.take("address-family"):
		c.vrf = ""
		for len(words) > 0 && c.vrf == "" {
			c.vrf = words.option("vrf")
			words.next()
		}
	case words.take("bfd", "all-neighbors"):
		*c.routerTimers, _ = words.timers() // the line is named either way
		return true, errRouting
	case words.take("neighbor"):
		address, notAddress := words.address()
		c.multihop[address] = c.multihop[address] || words.take("ebgp-multihop")
		if !words.take("bfd") {
			return true, nil
		}
		if words.take("disable") || notAddress != nil {
			return true, errRouting
		}
		c.neighbors = append(c.neighbors, neighbor{source: at, address: address, vrf: c.vrf, timers: c.routerTimers})
		return true, errors.New("the session is carried over, but not its tie to BGP; turn BFD on in FRR, " +
			"and run the agent with --frr-dplane")
	default:
		return false, nil
	}
	return true, nil
}

func (c *switchConfig) readPrefixRule(words command) {
	words.option("seq")
	rule := prefixRule{permit: words.take("permit"), most: 128}
	if !rule.permit && !words.take("deny") {
		return
	}
	if !words.take("any") {
		var err error
		rule.prefix, err = words.prefix()
		if err != nil {
			return
		}
		rule.least = rule.prefix.Bits()
		rule.most = rule.prefix.Bits()
		if n, err := strconv.Atoi(words.option("ge")); err == nil {
			rule.least = n
			rule.most = 128
		}
		if n, err := strconv.Atoi(words.option("le")); err == nil {
			rule.most = n
		}
	}
	c.lists[c.list] = append(c.lists[c.list], rule)
}

func (c *switchConfig) readRoute(at source, words command, ipv6 bool) (err error) {
	if words.take("bfd") {
		cover := coverage{source: at, ipv6: ipv6, vrf: words.option("vrf"), list: words.option("prefix-list")}
		cover.timers, err = words.timers()
		if err == nil {
			c.coverages = append(c.coverages, cover)
		}
		return err
	}
	r := staticRoute{source: at, vrf: words.option("vrf")}
	r.prefix, err = words.prefix()
	if err != nil {
		r.prefix = netip.PrefixFrom(netip.IPv4Unspecified(), 0)
		r.problem = "its prefix is not understood"
	}
	for len(words) > 0 {
		word := words.next()
		address, notAddress := netip.ParseAddr(word)
		distance, notNumber := strconv.Atoi(word)
		switch keyword := strings.ToLower(word); {
		case notAddress == nil:
			r.via = address
		case notNumber == nil:
			r.distance = distance
		case keyword == "name" || keyword == "tag":
			words.next()
		case linuxName(word) != "":
			r.port = linuxName(word)
		case len(words) > 0 && linuxName(word+" "+words[0]) != "":
			r.port = linuxName(word + " " + words.next())
		default:
			r.problem = fmt.Sprintf("%q has no equal here", word)
		}
	}
	c.routes = append(c.routes, r)
	return nil
}
