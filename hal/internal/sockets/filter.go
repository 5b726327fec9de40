package sockets

import (
	"math"
	"slices"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// The sockets of one UDP port, in the order in which they are opened and read.
const (
	straySocket = iota
	notUpSocket
	upSocket
	zeroChecksumSocket // IPv6 only
)

// steeringFilter returns a classic BPF program that picks the socket for a UDP payload.
// One that may belong to one of the sessions goes by the state that it gives. To tell, the
// program tests the version, the range of the discriminators, and a bitmap of their low bits.
func steeringFilter(known []wire.Discriminator) []bpf.Instruction {
	const networkHeader = 0xfff00000 // SKF_NET_OFF
	zeroChecksum := []bpf.Instruction{
		bpf.LoadAbsolute{Off: networkHeader, Size: 1},
		bpf.ALUOpConstant{Op: bpf.ALUOpShiftRight, Val: 4},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: 6, SkipTrue: 5},
		bpf.LoadAbsolute{Off: networkHeader + 6, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: unix.IPPROTO_UDP, SkipTrue: 3},
		bpf.LoadAbsolute{Off: networkHeader + 46, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: 0, SkipTrue: 1},
		bpf.RetConstant{Val: zeroChecksumSocket},
	}
	return append(zeroChecksum, discriminatorFilter(known)...)
}

func discriminatorFilter(known []wire.Discriminator) []bpf.Instruction {
	const (
		yourDiscriminatorAt = 8
		words               = 64
	)
	stray := bpf.RetConstant{Val: straySocket}
	if len(known) == 0 {
		return []bpf.Instruction{stray}
	}
	var bitmap [words]uint32
	for _, id := range known {
		bitmap[id/32%words] |= 1 << (id % 32)
	}
	program := []bpf.Instruction{
		bpf.LoadAbsolute{Off: 0, Size: 1},
		bpf.ALUOpConstant{Op: bpf.ALUOpShiftRight, Val: 5},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: 1, SkipTrue: 3},
		bpf.LoadAbsolute{Off: yourDiscriminatorAt, Size: 4},
		bpf.JumpIf{Cond: bpf.JumpLessThan, Val: uint32(slices.Min(known)), SkipTrue: 1},
		bpf.JumpIf{Cond: bpf.JumpLessOrEqual, Val: uint32(slices.Max(known)), SkipTrue: 1},
		stray,
		bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: 31},
		bpf.TAX{},
		bpf.LoadAbsolute{Off: 1, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpGreaterOrEqual, Val: uint32(wire.Up) << 6, SkipTrue: 2},
		bpf.LoadConstant{Dst: bpf.RegA, Val: notUpSocket},
		bpf.Jump{Skip: 1},
		bpf.LoadConstant{Dst: bpf.RegA, Val: upSocket},
		bpf.StoreScratch{Src: bpf.RegA, N: 0},
		bpf.LoadAbsolute{Off: yourDiscriminatorAt, Size: 4},
		bpf.ALUOpConstant{Op: bpf.ALUOpShiftRight, Val: 5},
	}
	return append(program, selectBit(bitmap[:])...)
}

// selectBit returns code that finds word A of bitmap by halving. If bit X of that is
// set it returns scratch word 0, and otherwise straySocket.
func selectBit(bitmap []uint32) []bpf.Instruction {
	if len(bitmap) == 1 {
		return []bpf.Instruction{
			bpf.LoadConstant{Dst: bpf.RegA, Val: bitmap[0]},
			bpf.ALUOpX{Op: bpf.ALUOpShiftRight},
			bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: 1},
			bpf.LoadScratch{Dst: bpf.RegX, N: 0},
			bpf.ALUOpX{Op: bpf.ALUOpMul},
			bpf.RetA{},
		}
	}
	half := len(bitmap) / 2
	low := selectBit(bitmap[:half])
	high := selectBit(bitmap[half:])
	branch := bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: uint32(half), SkipTrue: uint8(len(low))}
	return slices.Concat([]bpf.Instruction{branch}, low, high)
}

// microFilter returns a classic BPF program that passes incoming IP packets for
// the micro-BFD port, untagged or with VLAN 0 (RFC 7130 §2.3).
func microFilter() []bpf.Instruction {
	drop := bpf.RetConstant{Val: 0}
	return []bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtType},
		bpf.JumpIf{Cond: bpf.JumpLessThan, Val: unix.PACKET_OTHERHOST, SkipTrue: 1},
		drop,
		bpf.LoadExtension{Num: bpf.ExtVLANTagPresent},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: 0, SkipTrue: 3},
		bpf.LoadExtension{Num: bpf.ExtVLANTag},
		bpf.JumpIf{Cond: bpf.JumpBitsNotSet, Val: 0xfff, SkipTrue: 1},
		drop,
		bpf.LoadExtension{Num: bpf.ExtProto},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.ETH_P_IPV6, SkipTrue: 5},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.ETH_P_IP, SkipTrue: 1},
		drop,
		bpf.LoadMemShift{Off: 0},
		bpf.LoadIndirect{Off: 2, Size: 2},
		bpf.Jump{Skip: 1},
		bpf.LoadAbsolute{Off: 42, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: hal.PortMicro, SkipTrue: 1},
		drop,
		bpf.RetConstant{Val: math.MaxUint16},
	}
}

// attachSteering gives the sockets that share a port with fd their steering filter.
func attachSteering(fd int, program []bpf.Instruction) error {
	raw, err := bpf.Assemble(program)
	if err != nil {
		return err
	}
	filter := make([]unix.SockFilter, len(raw))
	for i, r := range raw {
		filter[i] = unix.SockFilter{Code: r.Op, Jt: r.Jt, Jf: r.Jf, K: r.K}
	}
	fprog := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_REUSEPORT_CBPF, &fprog)
}
