package platform

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"
)

const (
	ethernetLen = 14
	ipv4Len     = 20
	ipv6Len     = 40
	udpLen      = 8
	classCS6    = 0xc0
)

// A Flow is the addressing of UDP datagrams that leave with TTL 255 and Don't Fragment.
type Flow struct {
	Ethernet       bool // start with an Ethernet header
	SrcMAC, DstMAC [6]byte
	Src, Dst       netip.AddrPort
	PayloadLen     int
	DSCP           uint8
	HasDSCP        bool // without it, the DSCP is CS6
}

// TrafficClass returns the byte of the IP header that holds the DSCP.
func (f Flow) TrafficClass() uint8 {
	if f.HasDSCP {
		return f.DSCP << 2
	}
	return classCS6
}

// IPLen returns the length of the flow's IP packets.
func (f Flow) IPLen() int {
	if f.Dst.Addr().Is4() {
		return ipv4Len + udpLen + f.PayloadLen
	}
	return ipv6Len + udpLen + f.PayloadLen
}

// Headers are a Flow's headers, ready to put before any payload.
type Headers struct {
	Bytes      []byte // up to the end of the UDP header, whose checksum is zero
	Sum        uint16 // the ones' complement sum of the pseudo-header and UDP header
	PayloadLen int
}

// Headers builds the flow's headers.
func (f Flow) Headers() Headers {
	src := f.Src.Addr()
	dst := f.Dst.Addr()
	b := make([]byte, 0, ethernetLen+f.IPLen()-f.PayloadLen)
	if f.Ethernet {
		b = append(append(b, f.DstMAC[:]...), f.SrcMAC[:]...)
		b = binary.BigEndian.AppendUint16(b, EtherType(dst))
	}
	length := uint16(udpLen + f.PayloadLen)
	class := f.TrafficClass()
	ip := len(b)
	if dst.Is4() {
		b = binary.BigEndian.AppendUint16(append(b, 0x45, class), ipv4Len+length)
		b = append(b, 0, 0, 0x40, 0, 255, unix.IPPROTO_UDP, 0, 0)
		b = append(append(b, src.AsSlice()...), dst.AsSlice()...)
		binary.BigEndian.PutUint16(b[ip+10:], ^onesSum(0, b[ip:]))
	} else {
		b = binary.BigEndian.AppendUint16(append(b, 0x60|class>>4, class<<4, 0, 0), length)
		b = append(append(append(b, unix.IPPROTO_UDP, 255), src.AsSlice()...), dst.AsSlice()...)
	}
	udp := len(b)
	for _, field := range [...]uint16{f.Src.Port(), f.Dst.Port(), length, 0} {
		b = binary.BigEndian.AppendUint16(b, field)
	}
	return Headers{Bytes: b, Sum: onesSum(pseudoSum(src, dst, length), b[udp:]), PayloadLen: f.PayloadLen}
}

// Append appends a frame to b, with payload padded by zeros to PayloadLen.
func (h Headers) Append(b, payload []byte) []byte {
	b = append(b, h.Bytes...)
	checksum := ^onesSum(h.Sum, payload)
	if checksum == 0 {
		checksum = 0xffff
	}
	binary.BigEndian.PutUint16(b[len(b)-2:], checksum)
	return append(append(b, payload...), make([]byte, h.PayloadLen-len(payload))...)
}

// EtherType returns the Ethernet type of addr's family.
func EtherType(addr netip.Addr) uint16 {
	if addr.Is4() {
		return unix.ETH_P_IP
	}
	return unix.ETH_P_IPV6
}

// A Datagram is a received UDP datagram.
type Datagram struct {
	Src, Dst netip.AddrPort
	TTL      uint8
	Payload  []byte
	Corrupt  bool // a checksum is wrong
	// ZeroChecksum is set if it is Corrupt for having no UDP checksum, in IPv6.
	ZeroChecksum bool
}

// ParseDatagram reads an IP packet, and reports whether it is a whole UDP
// datagram. It skips IPv4 options and IPv6 option headers.
func ParseDatagram(b []byte) (d Datagram, ok bool) {
	var src, dst netip.Addr
	var protocol byte
	switch {
	case len(b) >= ipv4Len && b[0]>>4 == 4:
		header := int(b[0]&0xf) * 4
		total := int(binary.BigEndian.Uint16(b[2:]))
		fragment := binary.BigEndian.Uint16(b[6:])&0x3fff != 0
		if header < ipv4Len || total < header || total > len(b) || fragment {
			return d, false
		}
		src = netip.AddrFrom4([4]byte(b[12:]))
		dst = netip.AddrFrom4([4]byte(b[16:]))
		d.TTL = b[8]
		d.Corrupt = onesSum(0, b[:header]) != 0xffff
		protocol = b[9]
		b = b[header:total]
	case len(b) >= ipv6Len && b[0]>>4 == 6:
		total := ipv6Len + int(binary.BigEndian.Uint16(b[4:]))
		if total > len(b) {
			return d, false
		}
		src = netip.AddrFrom16([16]byte(b[8:]))
		dst = netip.AddrFrom16([16]byte(b[24:]))
		d.TTL = b[7]
		protocol = b[6]
		b = b[ipv6Len:total]
		for (protocol == unix.IPPROTO_HOPOPTS || protocol == unix.IPPROTO_DSTOPTS) && len(b) >= 8 {
			protocol = b[0]
			b = b[min(8+int(b[1])*8, len(b)):]
		}
	}
	if protocol != unix.IPPROTO_UDP || len(b) < udpLen {
		return d, false
	}
	length := binary.BigEndian.Uint16(b[4:])
	checksum := binary.BigEndian.Uint16(b[6:])
	if length < udpLen || int(length) > len(b) {
		return d, false
	}
	d.Src = netip.AddrPortFrom(src, binary.BigEndian.Uint16(b))
	d.Dst = netip.AddrPortFrom(dst, binary.BigEndian.Uint16(b[2:]))
	d.Payload = b[udpLen:length]
	// A packet that never left this machine still waits for checksum offload,
	// with only the pseudo-header's sum in the field.
	switch pseudo := pseudoSum(src, dst, length); {
	case checksum == 0:
		d.ZeroChecksum = !dst.Is4()
		d.Corrupt = d.Corrupt || d.ZeroChecksum
	case checksum != pseudo:
		d.Corrupt = d.Corrupt || onesSum(pseudo, b[:length]) != 0xffff
	}
	return d, true
}

func pseudoSum(src, dst netip.Addr, length uint16) uint16 {
	return onesSum(onesSum(onesSum(length, src.AsSlice()), dst.AsSlice()), []byte{0, unix.IPPROTO_UDP})
}

// onesSum adds b to sum as RFC 1071 does.
func onesSum(sum uint16, b []byte) uint16 {
	total := uint32(sum)
	for ; len(b) >= 2; b = b[2:] {
		total += uint32(binary.BigEndian.Uint16(b))
	}
	if len(b) == 1 {
		total += uint32(b[0]) << 8
	}
	total = total&0xffff + total>>16
	return uint16(total + total>>16)
}
