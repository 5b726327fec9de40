// Package wire encodes, decodes and authenticates BFD Control packets
// (RFC 5880 §4 and §6.7). It does no I/O and shares no state.
package wire

import (
	"encoding/binary"
	"strconv"
	"time"
)

// PacketLen is the length of a Control packet's mandatory section.
const PacketLen = 24

const version = 1

// A Discriminator names a session at one of its ends. Zero means unknown.
type Discriminator uint32

// State is a session state, numbered as on the wire.
type State uint8

// The states of RFC 5880 §4.1.
const (
	AdminDown State = iota
	Down
	Init
	Up
)

func (s State) String() string {
	return nameOf(uint8(s), "admin-down", "down", "init", "up")
}

// Diagnostic is the reason for a session's last change of state.
type Diagnostic uint8

// The diagnostic codes of RFC 5880 §4.1.
const (
	NoDiagnostic Diagnostic = iota
	DetectionTimeExpired
	EchoFailed
	NeighborSignaledDown
	ForwardingPlaneReset
	PathDown
	ConcatenatedPathDown
	AdministrativelyDown
	ReverseConcatenatedPathDown
)

func (d Diagnostic) String() string {
	return nameOf(uint8(d), "none", "detection-time-expired", "echo-failed", "neighbor-signaled-down",
		"forwarding-plane-reset", "path-down", "concatenated-path-down", "administratively-down",
		"reverse-concatenated-path-down")
}

func nameOf(value uint8, names ...string) string {
	if int(value) < len(names) {
		return names[value]
	}
	return "reserved-" + strconv.Itoa(int(value))
}

// Flags holds a packet's flag bits.
type Flags uint8

// The flags of RFC 5880 §4.1.
const (
	Multipoint Flags = 1 << iota
	Demand
	Authenticated
	ControlPlaneIndependent
	Final
	Poll
)

// Has reports whether flag is set.
func (f Flags) Has(flag Flags) bool { return f&flag != 0 }

// A Packet is the mandatory section of a Control packet. Its intervals are
// whole microseconds that fit 32 bits. The zero Packet is never valid.
type Packet struct {
	Diagnostic        Diagnostic
	State             State
	Flags             Flags
	DetectMult        uint8
	MyDiscriminator   Discriminator
	YourDiscriminator Discriminator
	DesiredMinTx      time.Duration
	RequiredMinRx     time.Duration
	RequiredMinEchoRx time.Duration
}

// Append appends the PacketLen bytes of p to b.
func (p Packet) Append(b []byte) []byte {
	b = append(b, version<<5|byte(p.Diagnostic)&0x1f, byte(p.State)<<6|byte(p.Flags)&0x3f, p.DetectMult, PacketLen)
	b = binary.BigEndian.AppendUint32(b, uint32(p.MyDiscriminator))
	b = binary.BigEndian.AppendUint32(b, uint32(p.YourDiscriminator))
	b = binary.BigEndian.AppendUint32(b, uint32(p.DesiredMinTx/time.Microsecond))
	b = binary.BigEndian.AppendUint32(b, uint32(p.RequiredMinRx/time.Microsecond))
	return binary.BigEndian.AppendUint32(b, uint32(p.RequiredMinEchoRx/time.Microsecond))
}

// Decode reads the mandatory section at the start of b without judging it. It
// is the inverse of Append, and returns the zero Packet if b is too short.
func Decode(b []byte) Packet {
	if len(b) < PacketLen {
		return Packet{}
	}
	return Packet{
		Diagnostic:        Diagnostic(b[0] & 0x1f),
		State:             State(b[1] >> 6),
		Flags:             Flags(b[1] & 0x3f),
		DetectMult:        b[2],
		MyDiscriminator:   Discriminator(binary.BigEndian.Uint32(b[4:])),
		YourDiscriminator: Discriminator(binary.BigEndian.Uint32(b[8:])),
		DesiredMinTx:      time.Duration(binary.BigEndian.Uint32(b[12:])) * time.Microsecond,
		RequiredMinRx:     time.Duration(binary.BigEndian.Uint32(b[16:])) * time.Microsecond,
		RequiredMinEchoRx: time.Duration(binary.BigEndian.Uint32(b[20:])) * time.Microsecond,
	}
}

// Parse decodes a UDP payload and applies those checks of RFC 5880 §6.8.6 that
// need no session. Padding after the packet is ignored.
func Parse(payload []byte) (Packet, Discard) {
	if len(payload) < PacketLen {
		return Packet{}, BadLength
	}
	p := Decode(payload)
	shortest := PacketLen
	if p.Flags.Has(Authenticated) {
		shortest += 2
	}
	switch length := int(payload[3]); {
	case payload[0]>>5 != version:
		return p, BadVersion
	case length < shortest || length > len(payload):
		return p, BadLength
	case p.DetectMult == 0:
		return p, ZeroMultiplier
	case p.Flags.Has(Multipoint):
		return p, MultipointSet
	case p.MyDiscriminator == 0:
		return p, ZeroMyDiscriminator
	case p.YourDiscriminator == 0 && p.State > Down:
		return p, ZeroYourDiscriminator
	}
	return p, Accepted
}
