package paths

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
)

// ErrNeedsStack is wrapped by the refusal of a session that must not go around the
// host's stack, whichever backend was asked for.
var ErrNeedsStack = errors.New("a session that needs the host's stack")

// A stackNeed is why a session must not go around the host's stack.
type stackNeed struct {
	reason string // empty if it may
	// encrypted is set if IPsec may redirect the packets, so that their neighbour is
	// not known. Blind is set if the policies cannot be read.
	encrypted, blind bool
}

// needOf returns what the host asks now of a session on route.
func needOf(h host, s Addressing, route Route) stackNeed {
	if route.Local.IsValid() {
		flow := route.Flow(s)
		covered, err := h.UnderIPsec(flow.Src, flow.Dst)
		if err != nil {
			return stackNeed{reason: err.Error(), blind: true}
		}
		if covered {
			return stackNeed{reason: "an IPsec policy covers it", encrypted: true}
		}
	}
	if s.HostStack {
		return stackNeed{reason: "host-stack is set"}
	}
	return stackNeed{}
}

// StackRefusal returns the refusal of a backend that cannot use the host's stack, or
// nil if the route may go around it.
func (r Route) StackRefusal(backend string) error {
	if r.need.reason == "" {
		return nil
	}
	return fmt.Errorf("%w is %w by the %s HAL", ErrNeedsStack, hal.ErrUnsupported, backend)
}

// Sends reports whether the session's packets may leave. The stack resolves
// neighbours by itself, but only while it has something to send.
func (r Route) Sends() bool {
	return r.Fault == hal.NoFault || r.Fault == hal.NoNeighbor && r.Stack != ""
}

// ToGateway reports whether a session's packets are handed to the stack addressed to its
// next hop. Only so can the stack send them that way while no route leads there. IPsec
// would not see the real destination then, so under a policy they follow the routes.
func (r Route) ToGateway(s Addressing) bool {
	via := s.NextHop.Via
	return s.Path.Multihop && via.IsValid() && via.Is4() == s.Path.Peer.Is4() && !r.need.encrypted && !r.need.blind
}

// chooseStack has the route go through the host's stack if it has to.
func (r *resolver) chooseStack(link platform.Link) {
	route := &r.route
	switch {
	case route.need.reason != "" && r.path.Member != "":
		r.fail(hal.Refused, "micro-BFD cannot go through the host's stack, and has to because %s", route.need.reason)
		route.Key = Key{}
		route.Stack = ""
	case route.need.reason != "":
		route.Framed = false
		route.Bare = false
	case route.Framed || route.Bare:
	case link.Ethernet && link.Kind != "vrf" && !link.NoARP:
		route.Stack = "its route adds headers"
	default:
		route.Stack = link.Name + " is not plain Ethernet"
	}
}

// followIPsec moves sessions as policies come and go, until Stop. It has a goroutine
// of its own, because until it has acted a session may send in the clear.
func (t *Table) followIPsec(watcher watcher) {
	defer watcher.Close()
	for {
		select {
		case <-t.done:
			return
		case <-watcher.Ready():
			if changes := watcher.Take(); changes.IPsec {
				t.forEach(t.checkNeedLocked)
			}
		}
	}
}

// checkNeedLocked asks nothing of the kernel unless the session has to move.
func (t *Table) checkNeedLocked(e *Entry) {
	if needOf(t.host, e.Addressing(), e.Route()) != e.Route().need {
		t.refreshLocked(e)
	}
}

// An asicHost is the host of a backend whose packets never touch its stack.
type asicHost struct{ host }

func (asicHost) UnderIPsec(_, _ netip.AddrPort) (bool, error) { return false, nil }

// LostAt keeps a Table patient, as there is no stack to leave a session to.
func (asicHost) LostAt() time.Time { return time.Time{} }

func (asicHost) Answered(platform.NeighborKey) time.Time { return time.Now() }
