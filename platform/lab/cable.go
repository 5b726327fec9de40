package lab

import (
	"errors"
	"os"

	"github.com/vishvananda/netlink"
)

// A Cable joins two hosts through a switch, so that it can fail silently: both
// ends keep their carrier.
type Cable struct {
	middle *Host
	bridge *netlink.Bridge
}

// NewCable gives each host an interface, and connects the two.
func NewCable(a *Host, aName string, b *Host, bName string) (*Cable, error) {
	middle, err := NewHost()
	if err != nil {
		return nil, err
	}
	// The switch sends nothing of its own, and forwards even damaged packets.
	_ = middle.Do(func() error {
		return errors.Join( // each is absent if the kernel lacks the feature
			os.WriteFile("/proc/sys/net/ipv6/conf/default/disable_ipv6", []byte("1"), 0),
			os.WriteFile("/proc/sys/net/bridge/bridge-nf-call-iptables", []byte("0"), 0),
			os.WriteFile("/proc/sys/net/bridge/bridge-nf-call-ip6tables", []byte("0"), 0))
	})
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "switch", TxQLen: -1}, MulticastSnooping: new(false)}
	c := &Cable{middle: middle, bridge: bridge}
	err = errors.Join(middle.Netlink.LinkAdd(c.bridge), Join(a, aName, middle, "a"), Join(b, bName, middle, "b"))
	if err == nil {
		err = errors.Join(c.plug("a"), c.plug("b"), middle.SetUp("switch", true))
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *Cable) plug(port string) error {
	return c.middle.onLink(port, func(link netlink.Link) error {
		return c.middle.Netlink.LinkSetMaster(link, c.bridge)
	})
}

// Cut stops all frames.
func (c *Cable) Cut() error { return c.middle.SetUp("switch", false) }

// Mend undoes Cut.
func (c *Cable) Mend() error { return c.middle.SetUp("switch", true) }

// SetCarrier gives or takes the carrier of the first host's interface.
func (c *Cable) SetCarrier(present bool) error { return c.middle.SetUp("a", present) }

// SetMTU sets the largest packet that the switch passes.
func (c *Cable) SetMTU(mtu int) error {
	set := func(link netlink.Link) error { return c.middle.Netlink.LinkSetMTU(link, mtu) }
	return errors.Join(c.middle.onLink("a", set), c.middle.onLink("b", set))
}

// Close removes the cable and both interfaces.
func (c *Cable) Close() { c.middle.Close() }
