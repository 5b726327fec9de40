package ebpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"unsafe"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/growmap"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// The verbs of struct command.
const (
	verbInstall = 1 + iota
	verbSend
	verbRemove
)

// eventStalled is STALLED of bpf/layout.h.
const eventStalled = 255

func (b *backend) Admit(route paths.Route) error {
	if err := route.StackRefusal("ebpf"); err != nil {
		return err
	}
	if route.Link == 0 || route.Framed {
		return nil
	}
	link, _ := b.network.Link(route.Link)
	if route.Bare && paths.IsTunnel(link) {
		return nil
	}
	return fmt.Errorf("a path by %s, which is not plain Ethernet or a layer 3 tunnel, is %w by the ebpf HAL",
		link.Name, hal.ErrUnsupported)
}

// Install writes the keys, the record and the command, in that order. So the next agent
// finds the keys that a record names, and the epoch to start from.
func (b *backend) Install(e *paths.Entry, s hal.Session, previous paths.Route) error {
	route := e.Route()
	// The indexes follow the route even if the rest fails, as Uninstall expects.
	indexErr := errors.Join(b.follow(e, previous, route), b.reindex(e, previous, route))
	if err := b.tables.makeRoom(e.Slot); err != nil {
		return fmt.Errorf("the ebpf HAL has %w: %w", hal.ErrFull, err)
	}
	ring, err := b.keys.acquire(s.Auth)
	if err != nil {
		return err
	}
	r := record{Session: s, gatewayMAC: route.PeerMAC}
	c := &b.outgoing.command
	*c = installCommand(s, e.Slot, route)
	c.Sequence = b.firstSequence(s)
	if ring != nil {
		r.hasKeys = true
		r.keyring = ring.slot
		c.Program.Keyring = uint32(ring.slot)
	}
	b.outgoing.record = r.encode()
	if err := b.tables.records.Put(e.Slot, &b.outgoing.record); err != nil {
		b.keys.release(ring)
		return fmt.Errorf("record the session: %w", err)
	}
	err = b.pacer.command(c)
	b.assignKeys(e, ring)
	return errors.Join(indexErr, err)
}

// Installed reads a session back from its record.
func (b *backend) Installed(e *paths.Entry) (hal.Session, error) {
	r, err := b.recordOf(e)
	return r.Session, err
}

// recordOf returns a session's record, with its keys.
func (b *backend) recordOf(e *paths.Entry) (record, error) {
	var stored bpfRecord
	if err := b.tables.records.Get(e.Slot, &stored); err != nil {
		return record{}, fmt.Errorf("read the record of session %d: %w", e.ID, err)
	}
	r := decodeRecord(&stored)
	r.Auth = b.keys.of(e.Slot)
	return r, nil
}

func (b *backend) Uninstall(e *paths.Entry) error {
	err := errors.Join(
		b.pacer.command(&bpfCommand{Verb: verbRemove, Slot: uint32(e.Slot)}),
		b.reindex(e, e.Route(), paths.Route{}),
		b.follow(e, e.Route(), paths.Route{}),
		growmap.IgnoreAbsent(b.tables.records.Put(e.Slot, &bpfRecord{})))
	b.assignKeys(e, nil)
	return err
}

// assignKeys gives a session its keyring, and has the one before wiped if no other uses it.
func (b *backend) assignKeys(e *paths.Entry, ring *keyring) {
	retired := b.keys.assign(e.Slot, ring)
	if retired {
		b.requestRepair()
	}
}

func (b *backend) Send(p wire.Packet) error {
	return b.With(p.MyDiscriminator, func(e *paths.Entry) error {
		c := &b.outgoing.command
		*c = bpfCommand{Verb: verbSend, Slot: uint32(e.Slot)}
		c.Packet.Bytes = encode(p)
		return b.pacer.command(c)
	})
}

// follow has a session's packets reach us on its new route.
func (b *backend) follow(e *paths.Entry, from, to paths.Route) error {
	if from == to {
		return nil
	}
	b.cover(e.ID, from, to)
	changed, err := b.filters.move(from, to)
	if changed {
		b.requestRepair()
	}
	return err
}

// reindex makes the receive program find a session on its new route.
func (b *backend) reindex(e *paths.Entry, from, to paths.Route) (err error) {
	if from.Key == to.Key && from.PointToPoint == to.PointToPoint {
		return nil
	}
	id := networkOrder(e.ID)
	slot := uint32(e.Slot)
	if to.Key.Valid() {
		err = b.tables.byID.Put(id, slot)
	} else {
		err = b.tables.byID.Remove(id)
	}
	keys := pathKeys(to)
	for _, key := range keys {
		err = errors.Join(err, b.tables.byPath.Put(key, slot))
	}
	for _, key := range pathKeys(from) {
		if !slices.Contains(keys, key) {
			err = errors.Join(err, b.tables.byPath.RemoveIf(key, slot))
		}
	}
	return err
}

// pathKeys returns what a session is indexed by. On a point-to-point link that is also
// its key without the peer, since any source address will do there (RFC 5881 §6).
func pathKeys(r paths.Route) []bpfPathKey {
	if !r.Key.Valid() {
		return nil
	}
	keys := []bpfPathKey{pathKey(r.Key)}
	if r.PointToPoint {
		anySource := keys[0]
		anySource.Peer = [16]byte{}
		keys = append(keys, anySource)
	}
	return keys
}

func installCommand(s hal.Session, slot int, route paths.Route) bpfCommand {
	c := bpfCommand{Verb: verbInstall, Slot: uint32(slot)}
	c.Packet.Bytes = encode(s.Expect)
	p := &c.Program
	p.Key = pathKey(route.Key)
	p.Packet.Bytes = encode(s.Packet)
	p.Fallback.Bytes = encode(s.Fallback)
	p.Detection = uint64(s.DetectionTime)
	p.Epoch = s.Epoch
	p.PeerDiscriminator = networkOrder(s.PeerDiscriminator)
	p.Window = window(pace.NewWindow(s.Interval, s.Packet.DetectMult))
	p.FallbackWindow = window(pace.NewWindow(s.FallbackInterval, s.Fallback.DetectMult))
	p.AuthType = uint8(s.Auth.Type)
	p.MinTtl = 255
	if s.Path.Multihop {
		p.MinTtl = s.MinTTL
	}
	if route.Fault == hal.NoFault {
		flow := route.Flow(paths.AddressingOf(s))
		flow.Ethernet = true // the kernel takes that header off again for a tunnel
		headers := flow.Headers()
		p.Ifindex = uint32(route.Link)
		p.HeaderSum = headers.Sum
		p.FrameLen = uint16(copy(p.Header[:], headers.Bytes) + headers.PayloadLen)
	}
	return c
}

func window(w pace.Window) bpfWindow {
	return bpfWindow{Earliest: uint64(w.Earliest), Width: uint64(w.Width), GridBits: uint64(w.GridBits)}
}

func encode(p wire.Packet) (b [wire.PacketLen]byte) {
	p.Append(b[:0])
	return b
}

func networkOrder(d wire.Discriminator) uint32 {
	return binary.NativeEndian.Uint32(binary.BigEndian.AppendUint32(nil, uint32(d)))
}

func pathKey(k paths.Key) bpfPathKey {
	key := bpfPathKey{Scope: uint32(k.Scope), Port: k.Port}
	copy(key.Peer[:], k.Peer.AsSlice())
	copy(key.Local[:], k.Local.AsSlice())
	if k.Peer.Is6() {
		key.Ipv6 = 1
	}
	return key
}

func keyOf(k bpfPathKey) paths.Key {
	key := paths.Key{
		Peer: netip.AddrFrom16(k.Peer), Local: netip.AddrFrom16(k.Local),
		Scope: int(k.Scope), Port: k.Port,
	}
	if k.Ipv6 == 0 {
		key.Peer = netip.AddrFrom4([4]byte(k.Peer[:]))
		key.Local = netip.AddrFrom4([4]byte(k.Local[:]))
	}
	return key
}

func eventOf(sample []byte) (e bpfEvent) {
	copy(bytesOf(&e), sample) // the ring holds nothing else
	return e
}

// bytesOf returns the memory of a value that is shared with the kernel.
func bytesOf[T bpfEvent | bpfCaught | firstClock](value *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(value)), unsafe.Sizeof(*value))
}

func decodeEvent(e bpfEvent) hal.Event {
	event := hal.Event{
		Kind: hal.EventKind(e.Kind), Epoch: e.Epoch, Time: pace.NewConverter().Time(pace.Instant(e.Time)),
		ID:       wire.Discriminator(networkOrder(wire.Discriminator(e.Discriminator))),
		Evidence: hal.Evidence{Dropped: wire.Discard(e.Dropped), PeerKeyID: e.PeerKeyId, Lost: e.Lost},
	}
	if event.Kind == hal.Received {
		event.Packet = wire.Decode(e.Packet.Bytes[:])
	}
	return event
}
