package paths_test

import (
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/ebpf"
	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/hal/software"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// These tests show that both backends put a Route on the wire of a real kernel.

func TestMain(m *testing.M) {
	_ = lab.Isolate() // without it, these tests skip
	m.Run()
}

// A fork is the test's own host and two gateways, 0 and 1. Each gateway has the
// peer's address, so where a packet is heard tells which way it went. The routes
// lead to gateway 0.
type fork struct {
	*testing.T
	near     *lab.Host
	gateways [2]*lab.Host
	network  *platform.Network
	backend  hal.HAL
	own      []netip.Addr // the IPv6 addresses that number gave near
}

func newFork(t *testing.T) *fork {
	f := &fork{T: t, near: labtest.Self(t)}
	for i := range f.gateways {
		name := fmt.Sprint("eth", i)
		f.gateways[i] = labtest.Host(t)
		labtest.Must(t, lab.Join(f.near, name, f.gateways[i], name))
		f.number(i, name, i)
		labtest.Must(t, f.gateways[i].AddAddresses("lo", "198.51.100.9/32", "2001:db8:9::9/128"))
	}
	labtest.Run(t, f.near, "ip route add 198.51.100.9 via 10.0.0.2", "ip route add 2001:db8:9::9 via 2001:db8::2")
	var err error
	f.network, err = platform.OpenNetwork()
	labtest.Must(t, err)
	t.Cleanup(f.network.Close)
	return f
}

// number gives both ends of a link to a gateway their addresses.
func (f *fork) number(gateway int, name string, subnet int) {
	for i, host := range []*lab.Host{f.near, f.gateways[gateway]} {
		labtest.Must(f, host.AddAddresses(name, fmt.Sprintf("10.0.%d.%d/24", subnet, i+1),
			fmt.Sprintf("2001:db8:%d::%d/64", subnet, i+1), fmt.Sprintf("fe80::%d/64", i+1)))
	}
	f.own = append(f.own, netip.MustParseAddr(fmt.Sprintf("2001:db8:%d::1", subnet)))
}

// awaitAddresses waits until the network has heard of them. The kernel announces those of IPv6
// a moment after it has them, and a session that is Up would hold on to another source.
func (f *fork) awaitAddresses() {
	for _, own := range f.own {
		labtest.Eventually(f, own.String(), func() bool { return len(slices.Collect(f.network.Owners(own))) > 0 })
	}
}

func (f *fork) open(kind string) {
	f.awaitAddresses()
	log := slog.New(slog.NewTextHandler(f.Output(), nil))
	var err error
	if kind == "ebpf" {
		labtest.NeedRoot(f)
		f.backend, err = ebpf.Open(f.network, log, ebpf.Options{})
	} else {
		f.backend, err = software.Open(f.network, log)
	}
	labtest.Must(f, err)
}

func (f *fork) close() { labtest.Must(f, f.backend.Close()) }

func (f *fork) await(what string, matches func(hal.Event) bool) {
	f.Helper()
	timeout := time.After(labtest.Patience)
	for {
		select {
		case event := <-f.backend.Events():
			if matches(event) {
				return
			}
		case <-timeout:
			f.Fatalf("no event came for %s", what)
		}
	}
}

func (f *fork) peerAt(gateway int, s hal.Session, near string) *haltest.Peer {
	far := netip.AddrPortFrom(s.Path.Peer, hal.PortMultihop)
	return haltest.NewPeer(f, f.gateways[gateway].Do, far, netip.MustParseAddr(near))
}

func (f *fork) expectSource(peer *haltest.Peer, source string) {
	f.Helper()
	if got := peer.Next().From.Addr().String(); got != source {
		f.Errorf("a packet came from %s, not %s", got, source)
	}
}

func upSession(peer, via, link string) hal.Session {
	return hal.Session{
		Path:       hal.Path{Peer: netip.MustParseAddr(peer), Multihop: true},
		NextHop:    hal.NextHop{Via: netip.MustParseAddr(via), Interface: link},
		SourcePort: 50000,
		Packet:     wire.Packet{State: wire.Up, DetectMult: 3, MyDiscriminator: 1, YourDiscriminator: 2},
		Interval:   10 * time.Millisecond,
	}
}

func TestANextHopOverridesTheRoutes(t *testing.T) {
	for _, kind := range []string{"software", "ebpf"} {
		for _, test := range []struct{ peer, via, link, source, otherVia string }{
			{"198.51.100.9", "10.0.1.2", "", "10.0.1.1", "10.0.0.2"},
			{"198.51.100.9", "fe80::2", "eth1", "10.0.1.1", "10.0.0.2"},
			{"2001:db8:9::9", "2001:db8:1::2", "", "2001:db8:1::1", "2001:db8::2"},
			{"2001:db8:9::9", "fe80::2", "eth1", "2001:db8:1::1", "2001:db8::2"},
		} {
			t.Run(kind+" to "+test.peer+" via "+test.via, func(t *testing.T) {
				f := newFork(t)
				f.open(kind)
				defer f.close()
				s := upSession(test.peer, test.via, test.link)
				labtest.Run(t, f.gateways[0], "ip route add default via 10.0.0.1", "ip route add ::/0 via 2001:db8::1")
				routed := f.peerAt(0, s, test.source)
				labtest.Must(t, f.backend.Program(s))
				f.expectSource(f.peerAt(1, s, test.source), test.source)

				answer := wire.Packet{State: wire.Up, DetectMult: 3, MyDiscriminator: 2, YourDiscriminator: 1}
				routed.Repeat(answer.Append(nil), s.Interval)
				f.await("a packet by the other link", func(e hal.Event) bool { return e.Kind == hal.Received })

				labtest.Must(t, f.near.SetUp("eth1", false))
				f.await("the lost link", func(e hal.Event) bool {
					return e.Kind == hal.PathChanged && e.Location.Fault == hal.LinkDown
				})
				if heard := routed.During(5 * s.Interval); len(heard) > 0 {
					t.Errorf("it fell back on the routes: %+v", heard[0])
				}

				s.NextHop = hal.NextHop{Via: netip.MustParseAddr(test.otherVia)}
				labtest.Must(t, f.backend.Program(s))
				routed.Next()
			})
		}
	}
}

func TestANextHopInATunnel(t *testing.T) {
	for _, test := range []struct{ peer, via, source string }{
		{"198.51.100.9", "10.0.2.2", "10.0.2.1"},
		{"2001:db8:9::9", "2001:db8:2::2", "2001:db8:2::1"},
	} {
		t.Run(test.via, func(t *testing.T) {
			f := newFork(t)
			labtest.Tunnel(t, f.near, f.gateways[1], "tun0")
			f.number(1, "tun0", 2)
			labtest.Run(t, f.near, "ip route add "+test.via+" dev eth0") // not even this misleads it
			f.open("software")
			defer f.close()
			s := upSession(test.peer, test.via, "")
			labtest.Must(t, f.backend.Program(s))
			f.expectSource(f.peerAt(1, s, test.source), test.source)
		})
	}
}

func TestAnAdoptedSessionKeepsItsNextHop(t *testing.T) {
	f := newFork(t)
	f.open("ebpf")
	defer f.close()
	s := upSession("198.51.100.9", "10.0.1.2", "")
	peer := f.peerAt(1, s, "10.0.1.1")
	labtest.Must(t, f.backend.Program(s))
	peer.Next()
	labtest.Must(t, f.backend.(hal.Adopter).Detach())
	labtest.Run(t, f.near, "ip neigh flush all")

	f.open("ebpf")
	if all := f.backend.(hal.Adopter).Survivors(); len(all) != 1 || all[0].NextHop != s.NextHop {
		t.Errorf("the survivors are %+v", all)
	}
	final := s.Packet
	final.Flags = wire.Final
	labtest.Must(t, f.backend.Send(final))
	peer.Await("a Final", func(h haltest.Heard) bool { return h.Packet == final })
}
