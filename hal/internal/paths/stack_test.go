package paths

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
)

func TestWhoNeedsTheStack(t *testing.T) {
	for name, test := range map[string]struct {
		ipsec, hostStack, toGateway bool
		unreadable                  error
		reason                      string
	}{
		"nobody":     {toGateway: true},
		"host-stack": {hostStack: true, toGateway: true, reason: "host-stack"},
		"IPsec":      {ipsec: true, hostStack: true, reason: "IPsec"},
		"unreadable": {unreadable: errors.New("no right"), reason: "no right"},
	} {
		h := routedHost()
		h.ipsec = test.ipsec
		h.ipsecErr = test.unreadable
		needed := test.reason != ""
		for _, s := range []hal.Session{
			singleHop("192.0.2.2", ""), multihop(remote6), byGateway(remote4, "192.0.2.2", ""),
			byGateway(remote4, "10.0.0.2", ""),
		} {
			s.HostStack = test.hostStack
			got := resolveSession(h, s, Route{})
			refusal := got.StackRefusal("fake")
			if !got.Sends() || (got.Framed || got.Bare) == needed || !strings.Contains(got.Stack, test.reason) ||
				errors.Is(refusal, ErrNeedsStack) != needed || errors.Is(refusal, hal.ErrUnsupported) != needed {
				t.Errorf("%s: %v has %+v, and the refusal %v", name, s.Path, got, refusal)
			}
			if s.NextHop.Via.IsValid() && got.ToGateway(AddressingOf(s)) != test.toGateway {
				t.Errorf("%s: ToGateway is %t", name, got.ToGateway(AddressingOf(s)))
			}
		}
	}
}

func TestMicroBFDStopsUnderIPsec(t *testing.T) {
	withRig(t, func(r *rig) {
		r.change(func(h *fakeHost) { h.links[eth1].Master = eth0 })
		s := singleHop("192.0.2.2", "eth0")
		s.Path.Member = "eth1"
		r.program(s, wire.Up)
		r.expectReport(hal.NoFault)
		r.change(func(h *fakeHost) { h.ipsec = true })
		if got := r.routeOf(s); got.Sends() || got.Key.Valid() || !strings.Contains(got.Detail, "IPsec") {
			r.Errorf("it has %+v", got)
		}
		if err := r.table.Program(s); !errors.Is(err, hal.ErrUnsupported) {
			r.Errorf("programming it gives %v", err)
		}
	})
}

func TestALookupCarriesTheSessionsPortsAndDSCP(t *testing.T) {
	withRig(t, func(r *rig) {
		s := r.reroute(wire.Up)
		s.SourcePort = 50001
		s.DSCP = hal.NewDSCP(0)
		r.program(s, wire.Up)
		r.change(func(h *fakeHost) {
			flow := h.flows[len(h.flows)-1]
			if flow.Src.Port() != 50001 || flow.Dst.Port() != hal.PortMultihop || flow.TrafficClass() != 0 {
				r.Errorf("it looked up %+v", flow)
			}
		})
	})
}

func TestAFailedNeighborSilencesASessionUntilItAnswers(t *testing.T) {
	for _, hostStack := range []bool{false, true} {
		withRig(t, func(r *rig) {
			s := singleHop("192.0.2.2", "eth0")
			s.HostStack = hostStack
			key := platform.NeighborKey{Link: eth0, Addr: s.Path.Peer}
			r.program(s, wire.Up)
			r.change(func(h *fakeHost) { clear(h.neighbors) })
			r.expectPath(s, eth0, "192.0.2.1")

			r.change(func(h *fakeHost) { h.unanswered[key] = true })
			r.program(s, wire.Down)
			r.change(func(h *fakeHost) { clear(h.unanswered) }) // as when the kernel collects the entry
			if got := r.routeOf(s); got.Fault != hal.NoNeighbor || got.Key.Valid() || got.Sends() != hostStack {
				r.Errorf("after the failure it has %+v", got)
			}

			r.change(func(h *fakeHost) { h.neighbors[key] = platform.Neighbor{MAC: [6]byte{2}} })
			if got := r.routeOf(s); got.Fault != hal.NoFault || !got.Key.Valid() {
				r.Errorf("after an answer it has %+v", got)
			}
		})
	}
}

func TestAQuietNeighborIsProbed(t *testing.T) {
	withRig(t, func(r *rig) {
		r.program(singleHop("192.0.2.2", "eth0"), wire.Up)
		r.change(func(h *fakeHost) { h.answered = time.Now() })
		for _, want := range []bool{false, true} {
			time.Sleep(recheckInterval - solicitInterval)
			r.change(func(h *fakeHost) {
				if probed := len(h.solicited) > 0; probed != want {
					r.Errorf("after %v, probed is %t", time.Since(h.answered), probed)
				}
			})
		}
	})
}

func TestTheKernelPicksAmongSources(t *testing.T) {
	h := newFakeHost()
	if got := resolveSession(h, singleHop("192.0.2.2", "eth0"), Route{}); got.usesRoutes || len(h.flows) > 0 {
		t.Errorf("with one address the kernel was asked: %+v", got)
	}
	h.addAddresses(eth0, "192.0.2.99/24")
	h.routes[fakeRoute{dst: addr("192.0.2.2")}] = platform.Hop{Link: eth0, Source: addr("192.0.2.99")}
	picked := resolveSession(h, singleHop("192.0.2.2", "eth0"), Route{})
	h.routes[fakeRoute{dst: addr("192.0.2.2")}] = platform.Hop{Link: eth0, Source: addr("192.0.2.1")}
	if held := resolveSession(h, singleHop("192.0.2.2", "eth0"), picked); picked.Local != addr("192.0.2.99") ||
		held.Local != picked.Local {
		t.Errorf("it picked %v, and then held %v", picked.Local, held.Local)
	}

	for i := range h.addresses {
		h.addresses[i].Deprecated = h.addresses[i].Addr == addr("2001:db8::1")
	}
	if got := resolveSession(h, byGateway(remote6, "fd00::2", ""), Route{}); got.Local != addr("fd00::1") {
		t.Errorf("by a gateway it picked %v", got.Local)
	}
}

func TestAnOnlinkRouteFindsTheInterface(t *testing.T) {
	h := newFakeHost()
	h.route(remote4, eth1, remote4, "192.0.3.1")
	if got := resolveSession(h, singleHop(remote4, ""), Route{}); got.Link != eth1 || got.Local != addr("192.0.3.1") {
		t.Errorf("got %+v", got)
	}
}
