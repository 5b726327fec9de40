package platform

import (
	"iter"
	"maps"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// A Link is a network interface.
type Link struct {
	Index  int
	Name   string
	Kind   string // "bond", "vrf", "veth" and so on; empty for a physical port
	Master int    // the bridge, LAG or VRF that it belongs to, or zero
	VRF    int    // Master, if that is a VRF
	Table  uint32 // a VRF's routing table
	MTU    int
	MAC    [6]byte

	Ethernet, Loopback, PointToPoint bool
	NoARP                            bool
	Enabled, Carrier                 bool

	altnames string // with a zero byte before each
}

// Names returns the link's name, and then its altnames.
func (l Link) Names() []string { return strings.Split(l.Name+l.altnames, "\x00") }

type linkTable struct {
	byIndex map[int]Link
	byName  map[string]int // nil until index has run
}

// Link returns the interface with that index. It takes no lock.
func (n *Network) Link(index int) (Link, bool) {
	link, ok := n.links.Load().byIndex[index]
	return link, ok
}

// LinkByName returns the interface with that name or altname.
func (n *Network) LinkByName(name string) (Link, bool) {
	table := n.links.Load()
	link, ok := table.byIndex[table.byName[name]]
	return link, ok
}

// Links yields every interface.
func (n *Network) Links() iter.Seq[Link] { return maps.Values(n.links.Load().byIndex) }

// compare returns the state of a message's link in the table, and in the message. Either is
// zero if the link does not exist there.
func (t *linkTable) compare(m syscall.NetlinkMessage) (before, after Link) {
	header, rest := decode[unix.IfInfomsg](m.Data)
	// Bridges describe their ports in messages of their own family.
	if header.Index == 0 || header.Family != unix.AF_UNSPEC {
		return Link{}, Link{}
	}
	after = parseLink(header, rest)
	before = t.byIndex[after.Index]
	if m.Header.Type == unix.RTM_DELLINK {
		return before, Link{}
	}
	after.VRF = before.VRF
	return before, after
}

// clone returns a table that may be changed.
func (t *linkTable) clone() *linkTable {
	return &linkTable{byIndex: maps.Clone(t.byIndex), byName: t.byName}
}

// replace applies what compare has returned.
func (t *linkTable) replace(before, after Link) {
	if before.Name != after.Name || before.altnames != after.altnames || before.Master != after.Master {
		t.byName = nil
	}
	if after.Index == 0 {
		delete(t.byIndex, before.Index)
		return
	}
	t.byIndex[after.Index] = after
}

// index derives what depends on more than one link, unless that still holds.
func (t *linkTable) index() {
	if t.byName != nil {
		return
	}
	t.byName = make(map[string]int, len(t.byIndex))
	for index, link := range t.byIndex {
		for _, name := range link.Names() {
			t.byName[name] = index
		}
		link.VRF = 0
		if t.byIndex[link.Master].Kind == "vrf" {
			link.VRF = link.Master
		}
		t.byIndex[index] = link
	}
}

func parseLink(header unix.IfInfomsg, b []byte) Link {
	flags := header.Flags
	link := Link{
		Index:        int(header.Index),
		Ethernet:     header.Type == unix.ARPHRD_ETHER,
		Loopback:     flags&unix.IFF_LOOPBACK != 0,
		PointToPoint: flags&unix.IFF_POINTOPOINT != 0,
		NoARP:        flags&unix.IFF_NOARP != 0,
		Enabled:      flags&unix.IFF_UP != 0,
		Carrier:      flags&unix.IFF_LOWER_UP != 0,
	}
	for kind, value := range attributes(b) {
		switch kind {
		case unix.IFLA_IFNAME:
			link.Name = unix.ByteSliceToString(value)
		case unix.IFLA_MASTER:
			link.Master = int(uint32Of(value))
		case unix.IFLA_MTU:
			link.MTU = int(uint32Of(value))
		case unix.IFLA_ADDRESS:
			if link.Ethernet {
				copy(link.MAC[:], value)
			}
		case unix.IFLA_LINKINFO:
			link.parseInfo(value)
		case unix.IFLA_PROP_LIST:
			link.parseProperties(value)
		}
	}
	return link
}

func (l *Link) parseInfo(b []byte) {
	for kind, value := range attributes(b) {
		switch {
		case kind == unix.IFLA_INFO_KIND:
			l.Kind = unix.ByteSliceToString(value)
		case kind == unix.IFLA_INFO_DATA && l.Kind == "vrf":
			l.Table = uint32Of(attribute(value, unix.IFLA_VRF_TABLE))
		}
	}
}

func (l *Link) parseProperties(b []byte) {
	for kind, value := range attributes(b) {
		if kind == unix.IFLA_ALT_IFNAME {
			l.altnames += "\x00" + unix.ByteSliceToString(value)
		}
	}
}
