package ebpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"unsafe"

	"github.com/cilium/ebpf"

	"github.com/bfd-agent/bfd-agent/hal"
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
	return fmt.Errorf("a path by %s, which is not plain Ethernet, is %w by the ebpf HAL", link.Name, hal.ErrUnsupported)
}

func (b *backend) Install(e *paths.Entry, previous paths.Route) error {
	slot := uint32(e.Slot)
	// The record goes first: it has the epoch that the next agent starts from.
	if err := b.objects.BfdRecords.Put(&slot, encodeRecord(e.Session, e.Route.PeerMAC)); err != nil {
		return fmt.Errorf("record the session: %w", err)
	}
	err := errors.Join(b.follow(e, previous, e.Route), b.reindex(e, previous.Key, e.Route.Key))
	return errors.Join(err, b.pacer.command(installCommand(e)))
}

func (b *backend) Uninstall(e *paths.Entry) error {
	slot := uint32(e.Slot)
	return errors.Join(
		b.pacer.command(&bpfCommand{Verb: verbRemove, Slot: slot}),
		b.reindex(e, e.Route.Key, paths.Key{}),
		b.follow(e, e.Route, paths.Route{}),
		ignoreAbsent(b.objects.BfdRecords.Delete(&slot)))
}

func (b *backend) Send(p wire.Packet) error {
	return b.With(p.MyDiscriminator, func(e *paths.Entry) error {
		c := &bpfCommand{Verb: verbSend, Slot: uint32(e.Slot)}
		c.Packet.Bytes = encode(p)
		return b.pacer.command(c)
	})
}

// follow has a session's packets reach us on its new route.
func (b *backend) follow(e *paths.Entry, from, to paths.Route) error {
	if from == to {
		return nil
	}
	b.cover(e.Session.ID(), from, to)
	changed, err := b.filters.move(from, to)
	if changed {
		b.requestRepair()
	}
	return err
}

// reindex makes the receive program find a session by its new key.
func (b *backend) reindex(e *paths.Entry, from, to paths.Key) (err error) {
	if from == to {
		return nil
	}
	id := networkOrder(e.Session.ID())
	slot := uint32(e.Slot)
	if to.Valid() {
		err = errors.Join(b.objects.BfdByPath.Put(pathKey(to), &slot), b.objects.BfdById.Put(&id, &slot))
	} else {
		err = ignoreAbsent(b.objects.BfdById.Delete(&id))
	}
	if from.Valid() {
		err = errors.Join(err, ignoreAbsent(b.objects.BfdByPath.Delete(pathKey(from))))
	}
	return err
}

func ignoreAbsent(err error) error {
	if errors.Is(err, ebpf.ErrKeyNotExist) {
		return nil
	}
	return err
}

func installCommand(e *paths.Entry) *bpfCommand {
	s := e.Session
	c := &bpfCommand{Verb: verbInstall, Slot: uint32(e.Slot)}
	c.Packet.Bytes = encode(s.Expect)
	p := &c.Program
	p.Key = *pathKey(e.Route.Key)
	p.Packet.Bytes = encode(s.Packet)
	p.Fallback.Bytes = encode(s.Fallback)
	p.Detection = uint64(s.DetectionTime)
	p.Epoch = s.Epoch
	p.PeerDiscriminator = networkOrder(s.PeerDiscriminator)
	p.Window = window(pace.NewWindow(s.Interval, s.Packet.DetectMult))
	p.FallbackWindow = window(pace.NewWindow(s.FallbackInterval, s.Fallback.DetectMult))
	p.MinTtl = 255
	if s.Path.Multihop {
		p.MinTtl = s.MinTTL
	}
	if e.Route.Fault == hal.NoFault {
		headers := e.Route.Flow(s).Headers()
		p.Ifindex = uint32(e.Route.Link)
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

func pathKey(k paths.Key) *bpfPathKey {
	key := &bpfPathKey{Scope: uint32(k.Scope), Port: k.Port}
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
	copy(unsafe.Slice((*byte)(unsafe.Pointer(&e)), unsafe.Sizeof(e)), sample) // the ring holds nothing else
	return e
}

func decodeEvent(e bpfEvent) hal.Event {
	event := hal.Event{
		Kind: hal.EventKind(e.Kind), Epoch: e.Epoch, Time: pace.NewConverter().Time(pace.Instant(e.Time)),
		ID: wire.Discriminator(networkOrder(wire.Discriminator(e.Discriminator))),
	}
	if event.Kind == hal.Received {
		event.Packet = wire.Decode(e.Packet.Bytes[:])
	}
	return event
}
