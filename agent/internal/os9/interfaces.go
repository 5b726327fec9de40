package os9

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
)

// maxPorts is how many interfaces a capture may have before its ranges are refused.
const maxPorts = 16384

type port struct {
	name, vrf string
	addresses []netip.Prefix // the primary ones first
	timers    timers
	disabled  bool
}

// A neighbor is a session that a line asks for.
type neighbor struct {
	source
	address  netip.Addr
	port     *port // nil if it has to be found
	vrf      string
	timers   timers
	multihop bool
	local    netip.Addr
}

func (c *switchConfig) portNamed(name string) *port {
	if c.portsByName[name] == nil {
		c.portsByName[name] = &port{name: name}
		c.ports = append(c.ports, c.portsByName[name])
	}
	return c.portsByName[name]
}

// openInterface takes what follows "interface".
func (c *switchConfig) openInterface(at source, words command) {
	var names []string
	if words.take("r*ange") && len(c.ports) < maxPorts {
		names = rangeNames(strings.Join(words, " "))
	} else if name := linuxName(strings.Join(words, " ")); name != "" {
		names = []string{name}
	}
	if len(names) == 0 {
		c.block = block{lostAt: at.number}
		return
	}
	c.block = newBlock(interfaceBlock, at)
	for _, name := range names {
		c.block.ports = append(c.block.ports, c.portNamed(name))
	}
}

func (c *switchConfig) readInterface(at source, words command, ports []*port) (known bool, err error) {
	undo := words.take("no")
	setAll := func(set func(*port)) {
		for _, p := range ports {
			set(p)
		}
	}
	switch {
	case words.take("ip", "v*rf", "f*orwarding"):
		setAll(func(p *port) { p.vrf = when(!undo, strings.Join(words, "")) })
	case words.take("ip", "ad*dress"), words.take("ipv*6", "ad*dress"):
		ports[0].readAddress(words, undo)
	case words.take("bf*d", "e*nable"):
		setAll(func(p *port) { p.disabled = undo })
	case words.take("bf*d", "n*eighbor"), words.take("vr*rp", "b*fd", "n*eighbor"):
		err = c.readNeighbor(at, words, ports, undo)
	case words.take("vr*rp", "b*fd", "a*ll-neighbors"):
		if !undo {
			err = errors.New(
				"VRRP's neighbors are not in the configuration; add a session for each, and track it with bfdctl check")
		}
	case words.take("bf*d", "d*isable"):
		if !undo {
			err = errors.New("this VRRP group does not follow the interface's sessions, so track none of them in it")
		}
	case words.begins("bf*d", "i*nterval") && undo:
		setAll(func(p *port) { p.timers = timers{} })
	case words.begins("bf*d", "i*nterval"):
		words.next()
		var t timers
		t, err = words.timers()
		if err == nil {
			setAll(func(p *port) { p.timers = t })
		}
	case words.take("ip", "o*spf", "b*fd"), words.take("ipv*6", "o*spf", "b*fd"), words.take("is*is", "b*fd"):
		if !undo && !words.has("d*isable") {
			err = errRouting
		}
	default:
		return false, nil
	}
	return true, err
}

func (p *port) readAddress(words command, undo bool) {
	address, err := words.prefix()
	switch {
	case err != nil: // as for dhcp
	case undo:
		p.addresses = slices.DeleteFunc(p.addresses, func(old netip.Prefix) bool { return old == address })
	case address.Addr().Is6() || words.take("s*econdary"):
		p.addresses = append(p.addresses, address)
	default:
		p.addresses = slices.Insert(p.addresses, 0, address)
	}
}

func (c *switchConfig) readNeighbor(at source, words command, ports []*port, undo bool) (err error) {
	if len(ports) > 1 {
		return errors.New("a neighbor is on one interface, and this is a range of them")
	}
	n := neighbor{source: at, port: ports[0]}
	n.address, err = words.address()
	if err != nil {
		return err
	}
	if undo {
		c.neighbors = slices.DeleteFunc(c.neighbors, func(old neighbor) bool {
			return old.address == n.address && old.port == n.port
		})
		return nil
	}
	n.timers, err = words.timers()
	if err == nil {
		c.neighbors = append(c.neighbors, n)
	}
	return err
}
