package platform

import (
	"encoding/binary"
	"iter"
	"net/netip"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// What the netlink package cannot do is spoken with its codec, package nl, and the kernel's
// structs as package unix has them. This file is all that the rest needs on top of those.

// A kernelStruct is a fixed part of a netlink message.
type kernelStruct interface {
	uint32 | unix.IfInfomsg | unix.IfAddrmsg | unix.IfaCacheinfo | unix.NdMsg | ndaCacheinfo |
		unix.RtMsg | unix.RtNexthop | xfrmDefaults
}

// decode reads the struct at the start of b, and returns what follows. If b is too short, both
// are zero.
func decode[T kernelStruct](b []byte) (value T, rest []byte) {
	n, err := binary.Decode(b, binary.NativeEndian, &value)
	if err != nil {
		return value, nil
	}
	return value, b[n:]
}

func uint32Of(b []byte) uint32 {
	value, _ := decode[uint32](b)
	return value
}

// attributes yields the type and value of each netlink attribute in b.
func attributes(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		all, _ := nl.ParseRouteAttr(b) // the kernel's are sound
		for _, a := range all {
			if !yield(a.Attr.Type&nl.NLA_TYPE_MASK, a.Value) {
				return
			}
		}
	}
}

// attribute returns the value of the first attribute of a kind, or nil.
func attribute(b []byte, wanted uint16) []byte {
	for kind, value := range attributes(b) {
		if kind == wanted {
			return value
		}
	}
	return nil
}

func addrOf(b []byte) netip.Addr {
	addr, _ := netip.AddrFromSlice(b)
	return addr.Unmap()
}

func family(ipv6 bool) byte {
	if ipv6 {
		return unix.AF_INET6
	}
	return unix.AF_INET
}

func newRequest(kind, flags int, parts ...nl.NetlinkRequestData) *nl.NetlinkRequest {
	request := nl.NewNetlinkRequest(kind, flags)
	request.Data = parts
	return request
}

func uint32Attribute(kind int, value uint32) *nl.RtAttr {
	return nl.NewRtAttr(kind, nl.Uint32Attr(value))
}
func addressAttribute(kind int, a netip.Addr) *nl.RtAttr { return nl.NewRtAttr(kind, a.AsSlice()) }

func isIP(family uint8) bool { return family == unix.AF_INET || family == unix.AF_INET6 }
