package e2e

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// The sentences have unit tests. This shows that their evidence gets through the kernel.
func TestNearlyRightPacketsAreExplained(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		r.link("eth1", 1)
		r.must(r.near.AddAddresses("eth0", "192.0.2.99/24"))
		r.run(r.near, "sysctl net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.eth1.rp_filter=0")
		a := r.agent("")
		for _, test := range []struct {
			peer, flags, from, to, device string
			why                           string
		}{
			{"2001:db8::3/64", "", "fe80::2", "[fe80::1]:3784", "eth0", "the link-local address fe80::2"},
			{"2001:db8::4/64", "", "", "[2001:db8::1]:3784", "eth0", "zero, which IPv6 does not allow"},
			{"192.0.2.3/24", "", "", "192.0.2.1:4784", "eth0", "sends multihop BFD"},
			{"192.0.2.4/24", "--multihop", "", "192.0.2.1:3784", "eth0", "sends single-hop BFD"},
			{"192.0.2.5/24", "", "", "192.0.2.1:6784", "eth0", "sends micro-BFD"},
			{"192.0.2.6/24", "", "", "192.0.2.1:3785", "eth0", "sends only Echo"},
			{"192.0.2.7/24", "", "", "192.0.2.99:3784", "eth0", "sends to 192.0.2.99"},
			{"192.0.2.8/24", "", "", "192.0.2.1:3784", "eth1", "arrive on eth1"},
		} {
			peer := netip.MustParsePrefix(test.peer).Addr().String()
			r.must(r.far.AddAddresses("eth0", test.peer))
			a.ctl(append([]string{"add", peer}, strings.Fields(test.flags)...)...)
			send := r.sender(cmp.Or(test.from, peer), test.to, test.device, peer == "2001:db8::4")
			a.awaitThat(peer, "explained by "+test.why, func(s *api.Session) bool {
				send()
				return strings.Contains(s.GetExplanation(), test.why)
			})
		}
	})
}

// sender returns a function that sends a packet that says Down from the far host.
func (r *rig) sender(from, to, device string, noChecksum bool) func() {
	r.Helper()
	var conn net.Conn
	dialer := net.Dialer{LocalAddr: &net.UDPAddr{IP: net.ParseIP(from)}}
	dialer.Control = func(network, _ string, raw syscall.RawConn) (err error) {
		closed := raw.Control(func(descriptor uintptr) {
			fd := int(descriptor)
			err = errors.Join(unix.BindToDevice(fd, device), unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_TTL, 255))
			if network == "udp6" {
				err = errors.Join(err, unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, 255))
			}
			if noChecksum {
				err = errors.Join(err, unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_NO_CHECK6_TX, 1))
			}
		})
		return errors.Join(closed, err)
	}
	r.must(r.far.Do(func() (err error) {
		conn, err = dialer.Dial("udp", to)
		return err
	}))
	r.Cleanup(func() { _ = conn.Close() })
	packet := wire.Packet{State: wire.Down, DetectMult: 3, MyDiscriminator: 7}.Append(nil)
	return func() { _, _ = conn.Write(packet) } // the next one makes up for a loss
}

func TestExplanations(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		a := r.agent(timers + toFar)
		a.explains(far4, "Nothing has been received from the peer: check")
		peer := r.peer(timers + toNear)
		a.steady("")
		r.run(r.near, "ip neigh replace 192.0.2.2 lladdr 02:00:00:00:00:99 dev eth0")
		a.explains(far4, "The peer does not hear us")
		r.run(r.near, "ip neigh del 192.0.2.2 dev eth0")
		peer.reload(timers + "sessions: [{peer: 192.0.2.1, auth: {type: simple, secret: x}}]")
		a.await(far4, down)
		a.explains(far4, "wrong key")
		peer.reload(timers + toNear)
		a.steady("")
		r.contains(a.ctl("show", "session", far4), "is Up", "Longest silence:", "of the detection time",
			"Up -> Down: the peer says Down (detection-time-expired)")
		peer.ctl("shutdown", near4)
		a.explains(far4, "The peer shut the session down")
		r.contains(a.ctl("show", "session", far4), "is Down", "The peer shut the session down.")
	})
}
