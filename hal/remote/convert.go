package remote

import (
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/mux"
	"github.com/bfd-agent/bfd-agent/hal/remote/cardapi"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

func toMicros(d time.Duration) uint64 { return uint64(max(0, d.Microseconds())) }

func fromMicros(us uint64) time.Duration { return time.Duration(min(us, 1<<52)) * time.Microsecond }

func toPacket(p wire.Packet) []byte {
	if p == (wire.Packet{}) {
		return nil
	}
	return p.Append(nil)
}

func fromAddress(b []byte) netip.Addr {
	addr, _ := netip.AddrFromSlice(b)
	return addr
}

// clean bounds text that crosses the link, and makes it printable UTF-8.
func clean(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return '?'
		}
		return r
	}, text[:min(len(text), 512)])
}

func toPath(p hal.Path) *cardapi.Path {
	return &cardapi.Path{
		Peer:      p.Peer.AsSlice(),
		Local:     p.Local.AsSlice(),
		Interface: clean(p.Interface),
		Member:    p.Member,
		Vrf:       clean(p.VRF),
		Multihop:  p.Multihop,
	}
}

func fromPath(p *cardapi.Path) hal.Path {
	return hal.Path{
		Peer: fromAddress(p.GetPeer()), Local: fromAddress(p.GetLocal()), Interface: clean(p.GetInterface()),
		Member: clean(p.GetMember()), VRF: clean(p.GetVrf()), Multihop: p.GetMultihop(),
	}
}

// memoHeadLen is the length of the first release's memo. A controller of that release
// ends a session whose memo is longer, so the rest travels in a field that it does not know.
const memoHeadLen = 131

func memoHead(memo []byte) []byte { return memo[:min(len(memo), memoHeadLen)] }

func toSession(s hal.Session) *cardapi.Session {
	out := &cardapi.Session{
		Path:               toPath(s.Path),
		SourcePort:         uint32(s.SourcePort),
		Packet:             toPacket(s.Packet),
		IntervalUs:         toMicros(s.Interval),
		DetectionTimeUs:    toMicros(s.DetectionTime),
		Fallback:           toPacket(s.Fallback),
		FallbackIntervalUs: toMicros(s.FallbackInterval),
		Epoch:              s.Epoch,
		Expect:             toPacket(s.Expect),
		PeerDiscriminator:  uint32(s.PeerDiscriminator),
		MinTtl:             uint32(s.MinTTL),
		PadTo:              uint32(s.PadTo),
		AuthType:           uint32(s.Auth.Type),
		Memo:               memoHead(s.Memo),
		MemoRest:           s.Memo[len(memoHead(s.Memo)):],
		HostStack:          s.HostStack,
	}
	if s.DSCP != (hal.DSCP{}) {
		out.Dscp = new(uint32(s.DSCP.Value()))
	}
	for _, key := range s.Auth.Keys {
		out.Keys = append(out.Keys, &cardapi.Key{Id: uint32(key.ID), Secret: []byte(key.Secret)})
	}
	return out
}

func fromSession(in *cardapi.Session) hal.Session {
	s := hal.Session{
		Path:              fromPath(in.GetPath()),
		SourcePort:        uint16(in.GetSourcePort()),
		Packet:            wire.Decode(in.GetPacket()),
		Interval:          fromMicros(in.GetIntervalUs()),
		DetectionTime:     fromMicros(in.GetDetectionTimeUs()),
		Fallback:          wire.Decode(in.GetFallback()),
		FallbackInterval:  fromMicros(in.GetFallbackIntervalUs()),
		Epoch:             in.GetEpoch(),
		Expect:            wire.Decode(in.GetExpect()),
		PeerDiscriminator: wire.Discriminator(in.GetPeerDiscriminator()),
		MinTTL:            uint8(in.GetMinTtl()),
		PadTo:             uint16(in.GetPadTo()),
		Auth:              wire.Auth{Type: wire.AuthType(in.GetAuthType())},
		Memo:              slices.Concat(in.GetMemo(), in.GetMemoRest()),
		HostStack:         in.GetHostStack(),
	}
	if in != nil && in.Dscp != nil {
		s.DSCP = hal.NewDSCP(uint8(min(in.GetDscp(), math.MaxUint8))) // for the HAL to refuse if it is too great
	}
	for _, key := range in.GetKeys() {
		s.Auth.Keys = append(s.Auth.Keys, wire.Key{ID: uint8(key.GetId()), Secret: wire.Secret(key.GetSecret())})
	}
	return s
}

func toEvent(e hal.Event) *cardapi.Event {
	out := &cardapi.Event{
		Kind: cardapi.Event_Kind(e.Kind), Discriminator: uint32(e.ID), Epoch: e.Epoch,
		AgeUs: toMicros(time.Since(e.Time)), Packet: toPacket(e.Packet), PausedUs: toMicros(e.Paused),
		Dropped: uint32(e.Evidence.Dropped), PeerKeyId: uint32(e.Evidence.PeerKeyID),
		LostLately: uint32(e.Evidence.Lost), LateUs: toMicros(e.Late),
	}
	if e.Location != nil && e.Location.Fault == hal.Stopped {
		out.Kind = cardapi.Event_STOPPED // released controllers would take the fault for a failure
		return out
	}
	if e.Path != nil {
		out.Path = toPath(*e.Path)
	}
	if l := e.Location; l != nil {
		out.Location = &cardapi.Location{
			Backend:   l.Backend,
			Note:      clean(l.Note),
			Interface: clean(l.Interface),
			Vrf:       clean(l.VRF),
			Local:     l.Local.AsSlice(),
			LocalMac:  l.LocalMAC[:],
			PeerMac:   l.PeerMAC[:],
			Fault:     cardapi.Location_Fault(l.Fault),
			Detail:    clean(l.Detail),
			Stack:     clean(l.Stack),
		}
	}
	return out
}

// fromEvent reports false for an event that a card cannot raise.
func fromEvent(in *cardapi.Event) (hal.Event, bool) {
	e := hal.Event{
		Kind: hal.EventKind(in.GetKind()), ID: wire.Discriminator(in.GetDiscriminator()), Epoch: in.GetEpoch(),
		Time: time.Now().Add(-fromMicros(in.GetAgeUs())), Paused: fromMicros(in.GetPausedUs()),
		Late: fromMicros(in.GetLateUs()),
		Evidence: hal.Evidence{
			Dropped: wire.Discard(in.GetDropped()), PeerKeyID: uint8(in.GetPeerKeyId()),
			Lost: uint16(in.GetLostLately()),
		},
	}
	if in.GetKind() == cardapi.Event_STOPPED {
		e.Kind = hal.PathChanged
		e.Location = &hal.Location{Fault: hal.Stopped}
		return e, true
	}
	valid := in.GetKind() >= cardapi.Event_RECEIVED && in.GetKind() <= cardapi.Event_RESET
	if e.Kind == hal.Received || e.Kind == hal.Unmatched {
		e.Packet = wire.Decode(in.GetPacket())
		valid = valid && e.Packet.MyDiscriminator != 0 && e.Packet.DetectMult != 0
	}
	if e.Kind == hal.Unmatched {
		e.Path = new(fromPath(in.GetPath()))
	}
	if l := in.GetLocation(); e.Kind == hal.PathChanged {
		e.Location = &hal.Location{
			Backend:   clean(l.GetBackend()),
			Note:      clean(l.GetNote()),
			Interface: clean(l.GetInterface()),
			VRF:       clean(l.GetVrf()),
			Local:     fromAddress(l.GetLocal()),
			Fault:     hal.Fault(min(uint32(l.GetFault()), uint32(hal.Refused))),
			Detail:    clean(l.GetDetail()),
			Stack:     clean(l.GetStack()),
		}
		copy(e.Location.LocalMAC[:], l.GetLocalMac())
		copy(e.Location.PeerMAC[:], l.GetPeerMac())
	}
	return e, valid
}

func toAge(t time.Time) *uint64 {
	if t.IsZero() {
		return nil
	}
	return new(toMicros(time.Since(t)))
}

func fromAge(us *uint64) time.Time {
	if us == nil {
		return time.Time{}
	}
	return time.Now().Add(-fromMicros(*us))
}

func toCounters(c hal.Counters) *cardapi.Counters {
	out := &cardapi.Counters{
		Sent: c.Sent, Received: c.Received, Dropped: c.Dropped,
		SentAgeUs: toAge(c.LastSent), ReceivedAgeUs: toAge(c.LastReceived), DroppedAgeUs: toAge(c.LastDropped),
		LastDiscard: uint32(c.LastDiscard), LongestSilenceUs: toMicros(c.LongestSilence),
		Unsent: clean(c.Unsent), LostLately: uint32(c.Loss.Lately),
	}
	if c.Loss.Counted {
		out.Lost = new(c.Loss.Packets)
	}
	if c.HasPeerKeyID {
		out.PeerKeyId = new(uint32(c.PeerKeyID))
	}
	return out
}

func fromCounters(c *cardapi.Counters) hal.Counters {
	if c == nil {
		return hal.Counters{}
	}
	return hal.Counters{
		Sent: c.Sent, Received: c.Received, Dropped: c.Dropped,
		LastSent: fromAge(c.SentAgeUs), LastReceived: fromAge(c.ReceivedAgeUs), LastDropped: fromAge(c.DroppedAgeUs),
		LastDiscard: wire.Discard(c.LastDiscard), LongestSilence: fromMicros(c.LongestSilenceUs),
		Unsent:    clean(c.Unsent),
		Loss:      hal.Loss{Counted: c.Lost != nil, Packets: c.GetLost(), Lately: uint16(c.LostLately)},
		PeerKeyID: uint8(c.GetPeerKeyId()), HasPeerKeyID: c.PeerKeyId != nil,
	}
}

func fromCapabilities(in *cardapi.Capabilities) hal.Capabilities {
	return hal.Capabilities{
		Capacity:    int(min(in.GetCapacity(), 1<<30)),
		MinInterval: fromMicros(in.GetMinIntervalUs()),
		Features:    hal.Features(in.GetFeatures()) | hal.FeatureDurable,
	}
}

func toSample(s hal.Sample) *cardapi.Sample {
	return &cardapi.Sample{
		AgeUs:        toMicros(time.Since(s.Time)),
		Path:         toPath(s.Path),
		Port:         uint32(s.Port),
		Ttl:          uint32(s.TTL),
		Reason:       uint32(s.Reason),
		ZeroChecksum: s.ZeroChecksum,
		Packet:       toPacket(s.Packet),
		AuthType:     uint32(s.AuthType),
		KeyId:        uint32(s.KeyID),
	}
}

func fromSample(in *cardapi.Sample) hal.Sample {
	return hal.Sample{
		Time:         time.Now().Add(-fromMicros(in.GetAgeUs())),
		Path:         fromPath(in.GetPath()),
		Port:         uint16(in.GetPort()),
		TTL:          uint8(in.GetTtl()),
		Reason:       wire.Discard(in.GetReason()),
		ZeroChecksum: in.GetZeroChecksum(),
		Packet:       wire.Decode(in.GetPacket()),
		AuthType:     wire.AuthType(in.GetAuthType()),
		KeyID:        uint8(in.GetKeyId()),
	}
}

func fromUsage(in *cardapi.GetUsageResponse, card string) hal.Usage {
	const maxBuckets = 32
	usage := hal.Usage{
		Problem:     clean(in.GetProblem()),
		Drops:       map[wire.Discard]uint64{},
		Lateness:    in.GetLateness()[:min(len(in.GetLateness()), maxBuckets)],
		LatenessSum: fromMicros(in.GetLatenessSumUs()),
	}
	if share := in.GetLoad(); in.Load != nil && share >= 0 {
		usage.Load = hal.Load{Measured: true, Share: min(share, 1), Late: in.GetLate()}
	}
	for _, reason := range wire.Discards() {
		usage.Drops[reason] = in.GetDrops()[uint32(reason)]
	}
	for _, s := range in.GetSamples()[:min(len(in.GetSamples()), hal.MaxSamples)] {
		sample := fromSample(s)
		sample.Path.Interface = mux.Port{Card: card, Name: sample.Path.Interface}.String()
		usage.Samples = append(usage.Samples, sample)
	}
	return usage
}

func programCommand(s hal.Session) *cardapi.Command {
	return &cardapi.Command{Command: &cardapi.Command_Program{Program: toSession(s)}}
}

func sendCommand(p wire.Packet) *cardapi.Command {
	return &cardapi.Command{Command: &cardapi.Command_Send{Send: toPacket(p)}}
}

func removeCommand(id wire.Discriminator) *cardapi.Command {
	return &cardapi.Command{Command: &cardapi.Command_Remove{Remove: uint32(id)}}
}
