package plan

import (
	"net/netip"
	"slices"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
)

// A device of this host can stand for a card's port. Both names then mean one path, which a
// plan knows by the port's name. This file is the one place where a request gets that.

// A Chassis is a Host whose devices go by the names of the ports that they stand for.
type Chassis struct {
	Host
	config   *config.Config
	carriers map[string]status.Carrier // by device
}

// NewChassis returns the chassis of a host and a configuration. Whether a device has lost its
// carrier depends on the last one, which may be zero.
func NewChassis(host Host, c *config.Config, last Chassis) Chassis {
	chassis := Chassis{Host: host, config: c}
	if !c.HasTies() {
		return chassis
	}
	chassis.carriers = map[string]status.Carrier{}
	if _, unknown := host.(UnknownHost); unknown {
		return chassis
	}
	for _, e := range c.Interfaces {
		if e.Port != "" {
			before, known := last.carriers[e.Name]
			chassis.carriers[e.Name] = carrierOf(host.Link(e.Name), before, known)
		}
	}
	return chassis
}

// carrierOf takes a device that has no carrier at the first look to have lost it.
func carrierOf(link Link, before status.Carrier, known bool) status.Carrier {
	switch {
	case link.Enabled && link.Carrier:
		return status.CarrierPresent
	case link.Exists && (!known || before != status.CarrierAwaited):
		return status.CarrierLost
	}
	return status.CarrierAwaited
}

// VRF implements Host.
func (c Chassis) VRF(iface string) (string, bool) { return c.Host.VRF(c.config.DeviceOf(iface)) }

// Facing implements Host.
func (c Chassis) Facing(path hal.Path) []string {
	if config.CardOf(path.Interface) != "" {
		return nil // the card finds the source
	}
	names := slices.Clone(c.Host.Facing(path))
	for i, name := range names {
		names[i] = c.config.PortOf(name)
	}
	return names
}

// DeviceOf returns the device that stands for a port, or zero.
func (c Chassis) DeviceOf(port string) status.Device {
	name := c.config.DeviceOf(port)
	if name == port {
		return status.Device{}
	}
	device := status.Device{Carrier: c.carriers[name]}
	device.Name = realName(name, c.Host)
	device.VRF, _ = c.Host.VRF(name)
	return device
}

func (c Chassis) isTied(port string) bool { return c.config.DeviceOf(port) != port }

// resolve returns the one path by which a request's is known in a plan.
func (c Chassis) resolve(path hal.Path, running []*Running, watched *watchedHost) hal.Path {
	path = c.config.OnCard(path)
	path.Interface = c.config.PortOf(realName(path.Interface, watched))
	if path.Interface == "" && !path.Multihop && c.config.HasTies() {
		path.Interface = c.findPort(path, running, watched)
	}
	if c.isTied(path.Link()) {
		path.VRF = "" // which is the device's, and means nothing to the card
	}
	return path
}

// findPort returns the port of the device by which a peer is reached, or "" if that is any other
// interface. The session that runs stays where it is, also when its device has lost its address.
func (c Chassis) findPort(path hal.Path, running []*Running, host Host) string {
	links := host.Facing(path)
	for _, r := range running {
		at := c.config.OnCard(r.Status.Path)
		mayStay := len(links) == 0 || slices.Contains(links, at.Interface)
		if mayStay && at.Interface != "" && Overlap(at, path, host) {
			links = []string{at.Interface}
			break
		}
	}
	if len(links) == 0 || !c.isTied(links[0]) {
		return ""
	}
	return links[0]
}

// findLAGSource gives a member on a card the address of its LAG, which only this host knows.
func (s *Settings) findLAGSource(found netip.Addr, host Host) {
	if config.CardOf(s.path.Member) == "" || s.path.Local.IsValid() {
		return
	}
	s.AskedHost = true
	sources := host.Sources(s.path.Interface, s.path.Peer)
	if len(sources) == 0 {
		return
	}
	path := *s.path
	path.Local = sources[max(0, slices.Index(sources, found))]
	s.path = &path
}

// Rename gives the settings of a running session the new name of its card.
func (s *Settings) Rename(renames config.Renames) {
	s.path = new(renames.Apply(*s.path))
	s.claimed = new(renames.Apply(*s.claimed))
}
