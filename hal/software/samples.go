package software

import (
	"hash/maphash"
	"net/netip"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/sockets"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// sampleLife is how long a sample is evidence.
const sampleLife = pace.Instant(10 * time.Second)

var sampleSeed = maphash.MakeSeed()

// A sampleKey tells senders apart. Only the last packet of each is kept.
type sampleKey struct {
	src  netip.Addr
	dst  netip.AddrPort
	link int
}

type sample struct {
	hal.Sample // without Time and Path, which take more work than a flood deserves
	sampleKey
	at pace.Instant
}

// samples holds the packets that were dropped lately, in a table of fixed size. Each
// sender has two places in it, and takes the one that was written longer ago.
type samples struct {
	mu    sync.Mutex
	slots [hal.MaxSamples]sample
}

// add never waits: while somebody reads the table, the packet is left out.
func (t *samples) add(a *sockets.Arrival, reason wire.Discard) {
	if !t.mu.TryLock() {
		return
	}
	defer t.mu.Unlock()
	key := sampleKey{a.Src.Addr(), a.Dst, a.Link}
	hash := maphash.Comparable(sampleSeed, key)
	slot := &t.slots[hash%hal.MaxSamples]
	other := &t.slots[hash>>32%hal.MaxSamples]
	if other.sampleKey == key || slot.sampleKey != key && other.at < slot.at {
		slot = other
	}
	*slot = sample{sampleKey: key, at: a.AliveAt}
	slot.Port = a.Dst.Port()
	slot.TTL = a.TTL
	slot.Reason = reason
	slot.ZeroChecksum = a.ZeroChecksum
	slot.Packet = wire.Decode(a.Payload)
	slot.AuthType, slot.KeyID = wire.DecodeAuth(a.Payload)
}

// read returns the samples that are recent at the given time.
func (t *samples) read(network sockets.Links, now pace.Instant) (all []hal.Sample) {
	clock := pace.NewConverter()
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := range t.slots {
		s := &t.slots[i]
		if !s.src.IsValid() || now-s.at > sampleLife {
			continue
		}
		link, _ := network.Link(s.link)
		out := s.Sample
		out.Time = clock.Time(s.at)
		out.Path = hal.Path{Peer: s.src, Local: s.dst.Addr(), Interface: link.Name}
		if vrf, ok := network.Link(vrfOf(network, s.link)); ok {
			out.Path.VRF = vrf.Name
		}
		all = append(all, out)
	}
	return all
}
