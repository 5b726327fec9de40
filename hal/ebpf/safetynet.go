package ebpf

import (
	"fmt"
	"sync"
	"time"

	"github.com/cilium/ebpf"

	"github.com/bfd-agent/bfd-agent/hal/internal/inhouse"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// noteAfter is how long a detour lasts before its session says so. A shorter one is
// usual while a program is being attached.
const noteAfter = pace.Instant(250 * time.Millisecond)

// A safetyNet is this backend's end of an inhouse.Net. What that catches is given
// to a program that shares the receive program's code and state. So a session has
// one detection timer whichever way its packets come, and nothing is handed over
// when that changes.
type safetyNet struct {
	// coverMu orders the calls of net.Cover, which may wait for the net's goroutine.
	// That one takes only mu.
	coverMu sync.Mutex
	net     inhouse.Net // nil until there is one
	routes  map[wire.Discriminator]paths.Route

	mu      sync.Mutex
	stopped bool
	detours map[wire.Discriminator]*detour
}

// A detour is a run of packets of one session that came through the stack.
type detour struct {
	link            int // of the latest
	firstAt, lastAt pace.Instant
}

// UseNet implements inhouse.Offload.
func (b *backend) UseNet(net inhouse.Net) {
	net.Connect(b)
	b.net.coverMu.Lock()
	defer b.net.coverMu.Unlock()
	b.net.net = net
	for id, route := range b.net.routes {
		b.coverLocked(id, paths.Route{}, route)
	}
	b.net.routes = nil
}

// cover has the net follow a session, or keeps its route until there is a net.
func (b *backend) cover(id wire.Discriminator, from, to paths.Route) {
	b.net.coverMu.Lock()
	defer b.net.coverMu.Unlock()
	switch {
	case b.net.net != nil:
		b.coverLocked(id, from, to)
	case to.Key.Valid():
		b.net.routes[id] = to
	default:
		delete(b.net.routes, id)
	}
}

func (b *backend) coverLocked(id wire.Discriminator, from, to paths.Route) {
	if err := b.net.net.Cover(id, from, to); err != nil {
		b.log.Warn("a session cannot hear packets that reach the host's stack", "discriminator", id, "error", err)
	}
}

// Receive implements inhouse.Offload.
func (b *backend) Receive(p *inhouse.Caught) bool {
	caught := bpfCaught{
		Key: pathKey(p.Key), Vrf: uint32(p.VRF), Length: uint16(len(p.Payload)), Ttl: p.TTL,
		Time: uint64(p.At), AliveAt: uint64(p.AliveAt),
	}
	copy(caught.Message.Bytes[:], withoutPadding(p.Payload))

	b.net.mu.Lock()
	defer b.net.mu.Unlock()
	if b.net.stopped {
		return false
	}
	result, err := b.objects.BfdCaught.Run(&ebpf.RunOptions{Data: bytesOf(&caught)})
	if err != nil || result == 0 {
		return false
	}
	id := wire.Discriminator(result)
	d := b.net.detours[id]
	if d == nil {
		d = &detour{firstAt: p.At}
		b.net.detours[id] = d
	}
	if d.link != p.Link {
		b.requestRepair()
	}
	d.link = p.Link
	d.lastAt = max(d.lastAt, p.At)
	return true
}

// withoutPadding cuts a payload off where its Length field says, if that is possible.
func withoutPadding(payload []byte) []byte {
	if len(payload) <= wire.PacketLen {
		return payload
	}
	return payload[:min(len(payload), max(int(payload[3]), wire.PacketLen))]
}

// stop ends the use of the kernel's objects by Receive.
func (n *safetyNet) stop() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.stopped = true
}

// snapshot returns a copy of the detours.
func (n *safetyNet) snapshot() map[wire.Discriminator]detour {
	n.mu.Lock()
	defer n.mu.Unlock()
	all := make(map[wire.Discriminator]detour, len(n.detours))
	for id, d := range n.detours {
		all[id] = *d
	}
	return all
}

// end forgets a detour unless a packet has come by it since was, and reports whether it did.
func (n *safetyNet) end(id wire.Discriminator, was detour) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if *n.detours[id] != was {
		return false
	}
	delete(n.detours, id)
	return true
}

// reviewDetours tells filters by which links packets get past us, and has each
// session say so until it gets one in the kernel again.
func (b *backend) reviewDetours() {
	for id, d := range b.net.snapshot() {
		b.filters.bypassed(d.link)
		state, exists := b.readSession(id)
		if !exists || pace.Instant(state.LastRx) > d.lastAt {
			ended := b.net.end(id, d)
			if ended {
				b.NoteDependence(id, "")
			}
			continue
		}
		if d.lastAt-d.firstAt >= noteAfter {
			link, _ := b.network.Link(d.link)
			b.NoteDependence(id, fmt.Sprintf("not being received in the kernel: another program on %s gets its "+
				"packets first, so they come through the host's stack, and only while the agent runs", link.Name))
		}
	}
}
