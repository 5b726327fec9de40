package zebra

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"
)

// The protocol is that of FRR's lib/zclient.h and lib/bfd.c. All is big-endian.
const (
	headerLen       = 10
	headerMarker    = 254
	protocolVersion = 6

	familyIPv4 = 2
	familyIPv6 = 10

	// nameLen is the room for the name of a VRF or of a namespace.
	nameLen = 36
)

// errForeign is returned for a header that no known release sends.
var errForeign = errors.New("this is not the protocol of FRR 8.2 to 10.7")

type (
	command   uint16
	vrfID     uint32 // zero for the default VRF
	processID uint32
)

type message struct {
	vrf     vrfID
	command command
	body    []byte
}

func readMessage(r io.Reader) (message, error) {
	var header [headerLen]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return message{}, err
	}
	length := int(binary.BigEndian.Uint16(header[:]))
	if header[2] != headerMarker || header[3] != protocolVersion || length < headerLen {
		return message{}, fmt.Errorf("%w: a message has marker %d, version %d and length %d",
			errForeign, header[2], header[3], length)
	}
	m := message{
		vrf:     vrfID(binary.BigEndian.Uint32(header[4:])),
		command: command(binary.BigEndian.Uint16(header[8:])),
		body:    make([]byte, length-headerLen),
	}
	_, err := io.ReadFull(r, m.body)
	return m, err
}

func (m message) appendTo(b []byte) []byte {
	b = binary.BigEndian.AppendUint16(b, uint16(headerLen+len(m.body)))
	b = append(b, headerMarker, protocolVersion)
	b = binary.BigEndian.AppendUint32(b, uint32(m.vrf))
	b = binary.BigEndian.AppendUint16(b, uint16(m.command))
	return append(b, m.body...)
}

// A decoder reads the fields of a body. After its first error it returns zeros.
type decoder struct {
	rest []byte
	err  error
}

func (d *decoder) fail(err error) {
	if d.err == nil {
		d.err = err
	}
}

func (d *decoder) bytes(n int) []byte {
	if len(d.rest) < n {
		d.fail(errors.New("it is cut short"))
	}
	if d.err != nil {
		return make([]byte, n)
	}
	field := d.rest[:n]
	d.rest = d.rest[n:]
	return field
}

func (d *decoder) uint8() uint8   { return d.bytes(1)[0] }
func (d *decoder) uint32() uint32 { return binary.BigEndian.Uint32(d.bytes(4)) }
func (d *decoder) text() string   { return string(d.bytes(int(d.uint8()))) }

func (d *decoder) address() netip.Addr {
	family := binary.BigEndian.Uint16(d.bytes(2))
	switch family {
	case familyIPv4:
		return netip.AddrFrom4([4]byte(d.bytes(4)))
	case familyIPv6:
		return netip.AddrFrom16([16]byte(d.bytes(16)))
	}
	d.fail(fmt.Errorf("it has the address family %d", family))
	return netip.Addr{}
}

// A key tells one registration from all others.
type key struct {
	pid         processID
	vrf         vrfID
	peer, local netip.Addr // local is all zeros if the daemon leaves it open
	iface       string
	multihop    bool
}

// A registration is a daemon's request for a session.
type registration struct {
	key
	rxMillis, txMillis uint32
	multiplier         uint8
	hops               uint8
	cBit               bool
	profile            string
}

// registration reads the body of a register, an update or a deregister.
func (d *decoder) registration(vrf vrfID) (r registration) {
	r.vrf = vrf
	r.pid = processID(d.uint32())
	r.peer = d.address()
	r.rxMillis = d.uint32()
	r.txMillis = d.uint32()
	r.multiplier = d.uint8()
	r.multihop = d.uint8() != 0
	r.local = d.address()
	r.hops = d.uint8()
	r.iface = d.text()
	r.cBit = d.uint8() != 0
	r.profile = d.text()
	return r
}

// vrfName reads the body of a VRF add.
func (d *decoder) vrfName() string {
	d.bytes(4 + nameLen) // its table and its namespace
	name, _, _ := strings.Cut(string(d.bytes(nameLen)), "\x00")
	return name
}

// A state is what a daemon is told of a session.
type state uint32

const (
	stateDown      state = 2
	stateUp        state = 4
	stateAdminDown state = 8
)

// An answer is the status that a registration is told.
type answer struct {
	state    state
	peerCBit bool
}

// relayed wraps a body in the message by which zebra relays all that concerns BFD.
func (r release) relayed(vrf vrfID, inner command, body []byte) message {
	wrapped := binary.BigEndian.AppendUint32(nil, uint32(inner))
	return message{vrf: vrf, command: r.replay, body: append(wrapped, body...)}
}

// replayRequest asks every daemon to repeat its registrations.
func (r release) replayRequest() message { return r.relayed(0, r.replay, nil) }

// statusMessage answers a registration. Every daemon gets it, and applies it to each of
// its sessions that the addresses and the interface fit. Zeros fit any.
func (r release) statusMessage(k key, ifindex int, s answer) message {
	b := binary.BigEndian.AppendUint32(nil, uint32(ifindex))
	b = appendPrefix(b, k.peer)
	b = binary.BigEndian.AppendUint32(b, uint32(s.state))
	b = appendPrefix(b, k.local)
	var cBit byte
	if s.peerCBit {
		cBit = 1
	}
	const nameLength = 0 // of the session, which 10.3 reads
	return r.relayed(k.vrf, r.status, append(b, cBit, nameLength))
}

func appendPrefix(b []byte, addr netip.Addr) []byte {
	family := byte(familyIPv6)
	if addr.Is4() {
		family = familyIPv4
	}
	b = append(b, family)
	b = append(b, addr.AsSlice()...)
	return append(b, byte(addr.BitLen()))
}
