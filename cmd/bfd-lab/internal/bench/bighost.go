package bench

import (
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/cmd/bfd-lab/internal/farend"
	"github.com/bfd-agent/bfd-agent/cmd/internal/pauses"
)

// The measures of a host with a full routing table, or with many links.

const (
	// FullTable is the number of routes that the targets are for.
	FullTable = 1000000
	// maxRoutes is how many /24 there are from firstForeignPrefix to the remote peers.
	maxRoutes          = 5000000
	firstForeignPrefix = 11 << 24

	loopbackAddress = "192.0.2.1"
	// aftermath is how long a speaker is given to finish what a change has started.
	aftermath = 500 * time.Millisecond
)

func (t *trial) run(lines ...string) error {
	for _, line := range lines {
		if _, err := t.near.Run(line); err != nil {
			return err
		}
	}
	return nil
}

// routeToRemotePeer gives the multihop session its source, a route by eth0 and a worse one by eth1.
func (t *trial) routeToRemotePeer() error {
	if err := t.far.ConnectBackup(t.near); err != nil {
		return err
	}
	peer := farend.RemoteAddress(t.sessions - 1)
	return t.run("ip address add "+loopbackAddress+"/32 dev lo",
		fmt.Sprintf("ip route add %v via %v metric 10", peer, farend.Address(0)),
		fmt.Sprintf("ip route add %v via %v metric 20", peer, farend.BackupGateway))
}

// addRoutes adds routes by eth0 as a routing daemon would, many in one system call.
func (t *trial) addRoutes(count int) error {
	return t.near.Do(func() error {
		fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		var batch []byte
		for n := range count {
			batch = append(batch, foreignRoute(n)...)
			if n%256 < 255 && n < count-1 {
				continue
			}
			if _, err := unix.Write(fd, batch); err != nil {
				return err
			}
			// The kernel answers only what it refuses.
			if _, _, err := unix.Recvfrom(fd, batch, unix.MSG_DONTWAIT); err == nil {
				code := -int32(nl.NativeEndian().Uint32(batch[unix.SizeofNlMsghdr:]))
				return fmt.Errorf("add routes: %w", unix.Errno(code))
			}
			batch = batch[:0]
		}
		return nil
	})
}

func foreignRoute(n int) []byte {
	prefix := firstForeignPrefix + n<<8
	route := nl.NewRtMsg()
	route.Family = unix.AF_INET
	route.Dst_len = 24
	route.Protocol = unix.RTPROT_BGP
	request := nl.NewNetlinkRequest(unix.RTM_NEWROUTE, unix.NLM_F_CREATE)
	request.AddData(route)
	request.AddData(nl.NewRtAttr(unix.RTA_DST, net.IP{byte(prefix >> 24), byte(prefix >> 16), byte(prefix >> 8), 0}))
	request.AddData(nl.NewRtAttr(unix.RTA_GATEWAY, farend.Address(0).AsSlice()))
	return request.Serialize()
}

// spentOn returns the CPU time that the speaker's process uses during a change and its aftermath.
func (t *trial) spentOn(change func() error) (time.Duration, error) {
	before := t.processTime()
	err := change()
	time.Sleep(aftermath)
	return t.processTime() - before, err
}

// changeAddresses adds an address to eth0 and removes it, 25 times, slowly enough for each to be seen.
func (t *trial) changeAddresses() error {
	link, err := t.near.Netlink.LinkByName("eth0")
	if err != nil {
		return err
	}
	address := &netlink.Addr{IPNet: &net.IPNet{IP: net.IP{198, 51, 100, 1}, Mask: net.CIDRMask(24, 32)}}
	for range 25 {
		err = errors.Join(err, t.near.Netlink.AddrAdd(link, address))
		time.Sleep(40 * time.Millisecond)
		err = errors.Join(err, t.near.Netlink.AddrDel(link, address))
		time.Sleep(40 * time.Millisecond)
	}
	return err
}

func (b *bench) plainTable() error { return b.besideTable(sessions(1, 1000), "") }

func (b *bench) sharedTable() error {
	w := sessions(2, 1000)
	w.multihop = true
	w.more = fmt.Sprintf("routes:\n  - {prefix: 203.0.113.0/24, via: %v}\n", farend.Address(0))
	return b.besideTable(w, ", with a route of ours and a multihop session")
}

func (b *bench) besideTable(w workload, with string) error {
	adding := b.row(fmt.Sprintf("CPU of the process while another adds %s routes%s", thousands(b.Routes), with),
		"< 500 ms")
	changing := b.row("The same for 50 address changes beside that table", "< 200 ms")
	return b.each(ours, w, func(t *trial) error {
		used, err := t.spentOn(func() error { return t.addRoutes(b.Routes) })
		if err != nil {
			return err
		}
		adding.set(t.name, millis(used), t.allUp > 0 && used < 500*time.Millisecond)
		used, err = t.spentOn(t.changeAddresses)
		changing.set(t.name, millis(used), t.allUp > 0 && used < 200*time.Millisecond)
		return err
	})
}

func (b *bench) links() error {
	const pairs = 200
	w := sessions(1, 1000)
	w.multihop = true
	row := b.row("CPU of the process with 400 links, a multihop session and two link events a second",
		"< 2% of a core")
	return b.each(ours, w, func(t *trial) error {
		if err := t.addLinks(pairs); err != nil {
			return err
		}
		time.Sleep(3 * time.Second) // for their IPv6 addresses, and our programs
		start := time.Now()
		used, err := t.spentOn(func() (err error) {
			for n := 0; time.Since(start) < b.scaled(5); n++ {
				err = errors.Join(err, t.near.SetUp("a100", n%2 == 1))
				time.Sleep(500 * time.Millisecond)
			}
			return err
		})
		share := used.Seconds() / (time.Since(start) - aftermath).Seconds()
		row.set(t.name, fmt.Sprintf("%.2f%% of a core", 100*share), t.allUp > 0 && share < 0.02)
		return errors.Join(err, t.removeLinks())
	})
}

// spareGroup is the group of the links of addLinks. The kernel deletes a group far
// sooner than its links one by one.
const spareGroup = 7

func (t *trial) addLinks(pairs int) error {
	for n := range pairs {
		attrs := netlink.NewLinkAttrs()
		attrs.Name = fmt.Sprint("a", n)
		attrs.Group = spareGroup
		attrs.Flags = net.FlagUp
		veth := &netlink.Veth{LinkAttrs: attrs, PeerName: fmt.Sprint("b", n), PeerTxQLen: -1}
		if err := errors.Join(t.near.Netlink.LinkAdd(veth), t.near.SetUp(veth.PeerName, true)); err != nil {
			return err
		}
	}
	return nil
}

func (t *trial) removeLinks() error { return t.run(fmt.Sprint("ip link delete group ", spareGroup)) }

func (b *bench) failover() error {
	w := sessions(1, 100)
	w.multihop = true
	row := b.row("A multihop session at 3 × 100 ms with a backup route, when its link with "+
		thousands(b.Routes)+" routes is shut", "held")
	for _, name := range b.among([]string{ebpf, software, bird}) {
		var o outcome
		var err error
		// The routes go with the link, so another attempt needs a new trial.
		o.pause = b.repeat(func() (pause time.Duration) {
			err = b.each([]string{name}, w, func(t *trial) (err error) {
				o, pause, err = t.shutLoadedLink(b.Routes)
				return err
			})
			return pause
		})
		if err != nil {
			return err
		}
		row.set(name, o.String(), !o.missed())
	}
	return nil
}

// shutLoadedLink returns a pause of the machine only if that may be why the session failed.
func (t *trial) shutLoadedLink(routes int) (o outcome, pause time.Duration, err error) {
	if err := t.addRoutes(routes); err != nil {
		return o, 0, err
	}
	t.awaitUp()
	stop := watchForPauses(closeWatch, pauses.Shortest)
	o = t.watch(func() {
		err = t.near.SetUp("eth0", false)
		time.Sleep(2 * time.Second)
	})
	pause = stop()
	if o.held {
		pause = 0
	}
	return o, pause, err
}
