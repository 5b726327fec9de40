package frr

import (
	"encoding/binary"
	"fmt"
	"io"
	"net/netip"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// The protocol is that of FRR's bfdd/bfddp_packet.h. All is big-endian.
const (
	protocolVersion = 1
	headerLen       = 8
)

type messageType uint16

const (
	echoRequest messageType = iota
	echoReply
	addSession
	deleteSession
	stateChange
	countersRequest
	countersReply
)

type message struct {
	kind    messageType
	id      uint16 // pairs a reply with its request
	payload []byte
}

func readMessage(r io.Reader) (message, error) {
	var header [headerLen]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return message{}, err
	}
	length := int(binary.BigEndian.Uint16(header[6:]))
	if header[0] != protocolVersion || length < headerLen {
		return message{}, fmt.Errorf("a message has version %d and length %d", header[0], length)
	}
	m := message{
		kind:    messageType(binary.BigEndian.Uint16(header[2:])),
		id:      binary.BigEndian.Uint16(header[4:]),
		payload: make([]byte, length-headerLen),
	}
	_, err := io.ReadFull(r, m.payload)
	return m, err
}

func (m message) bytes() []byte {
	b := []byte{protocolVersion, 0}
	for _, field := range [...]uint16{uint16(m.kind), m.id, uint16(headerLen + len(m.payload))} {
		b = binary.BigEndian.AppendUint16(b, field)
	}
	return append(b, m.payload...)
}

// Flags of a sessionPayload. Demand mode and echo are not offered.
const (
	flagMultihop = 1 << 0
	flagCBit     = 1 << 2
	flagIPv6     = 1 << 4
	flagPassive  = 1 << 5
	flagShutdown = 1 << 6

	knownFlags = 1<<7 - 1
)

type sessionPayload struct {
	Flags                uint32
	Source, Destination  [16]byte
	ID, TX, RX           uint32
	EchoTX, EchoRX, Hold uint32
	MinTTL, Multiplier   uint8
	_                    uint16
	Ifindex              uint32
	Ifname               [64]byte
}

func parseSession(payload []byte) (p sessionPayload, err error) {
	if _, err := binary.Decode(payload, binary.BigEndian, &p); err != nil {
		return p, fmt.Errorf("a session message has only %d bytes", len(payload))
	}
	return p, nil
}

func (p sessionPayload) address(raw [16]byte) netip.Addr {
	if p.Flags&flagIPv6 != 0 {
		return netip.AddrFrom16(raw)
	}
	return netip.AddrFrom4([4]byte(raw[:]))
}

// entry validates the session as the file's sessions are validated.
func (p sessionPayload) entry() (*config.Entry, error) {
	if unknown := p.Flags &^ knownFlags; unknown != 0 {
		return nil, fmt.Errorf("it has the unknown flags %#x, which may ask for authentication", unknown)
	}
	interval := func(us uint32) string {
		return min(max(time.Duration(us)*time.Microsecond, config.MinInterval), config.MaxInterval).String()
	}
	values := config.Values{
		"peer":       p.address(p.Destination).String(),
		"tx":         interval(p.TX),
		"rx":         interval(p.RX),
		"multiplier": strconv.Itoa(int(p.Multiplier)),
		"role":       "active",
		"shutdown":   strconv.FormatBool(p.Flags&flagShutdown != 0),
	}
	if local := p.address(p.Source); !local.IsUnspecified() {
		values["local"] = local.String()
	}
	if p.Flags&flagCBit != 0 {
		values["control-plane-independent"] = "true"
	}
	if p.Flags&flagPassive != 0 {
		values["role"] = "passive"
	}
	name := unix.ByteSliceToString(p.Ifname[:])
	if p.Flags&flagMultihop != 0 {
		values["multihop"] = "true"
		values["min-ttl"] = strconv.Itoa(max(1, int(p.MinTTL)))
	} else if name != "" {
		values["interface"] = name
	}
	return config.ParseSession(values)
}

// stateMessage tells bfdd what a session means for its protocols.
func stateMessage(id uint32, s *status.Status, verdict status.Verdict) message {
	state := s.State
	switch {
	case verdict == status.ShutDown:
		state = wire.AdminDown // at either end, so that no adjacency drops
	case verdict == status.Failed && state == wire.Up:
		state = wire.Down
	}
	r := s.Remote
	var flags uint32
	if r.Flags.Has(wire.ControlPlaneIndependent) {
		flags |= 1 << 0
	}
	if r.Flags.Has(wire.Demand) {
		flags |= 1 << 1
	}
	var b []byte
	for _, field := range [...]uint32{
		id, uint32(s.RemoteDiscr()), flags,
		uint32(r.DesiredMinTx.Microseconds()),
		uint32(r.RequiredMinRx.Microseconds()),
		uint32(r.RequiredMinEchoRx.Microseconds()),
	} {
		b = binary.BigEndian.AppendUint32(b, field)
	}
	return message{kind: stateChange, payload: append(b, byte(state), byte(r.Diagnostic), r.DetectMult, 0)}
}

// echoMessage returns an echo request or reply, whose times nobody reads.
func echoMessage(kind messageType) message { return message{kind: kind, payload: make([]byte, 16)} }

// countersMessage answers a request. Byte counts and echo counters stay zero.
func countersMessage(request uint16, id uint32, c hal.Counters) message {
	b := make([]byte, 72)
	binary.BigEndian.PutUint32(b, id)
	binary.BigEndian.PutUint64(b[16:], c.Received)
	binary.BigEndian.PutUint64(b[32:], c.Sent)
	return message{kind: countersReply, id: request, payload: b}
}
