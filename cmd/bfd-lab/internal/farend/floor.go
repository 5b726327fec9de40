package farend

import (
	"errors"
	"net/netip"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// A Blaster is the cheapest sender there is, to show what the far end and the veth cost
// by themselves. A program in the kernel clones one frame onto eth0, and another drops
// the answers unread. It keeps no session and no timer.
type Blaster struct {
	send, drop *ebpf.Program
	frame      []byte
}

// NewBlaster returns a Blaster on a host that a FarEnd has connected.
func NewBlaster(near *lab.Host) (*Blaster, error) {
	link, err := near.Netlink.LinkByName("eth0")
	if err != nil {
		return nil, err
	}
	packet := wire.Packet{State: wire.Up, DetectMult: 3, MyDiscriminator: 1, DesiredMinTx: time.Second}
	flow := platform.Flow{
		Ethernet: true, SrcMAC: [6]byte(link.Attrs().HardwareAddr), PayloadLen: wire.PacketLen,
		Src: netip.MustParseAddrPort("10.0.0.1:49152"), Dst: netip.AddrPortFrom(Address(0), hal.PortSingleHop),
	}
	b := &Blaster{frame: flow.Headers().Append(nil, packet.Append(nil))}

	const shot = 2 // TC_ACT_SHOT
	var sendErr, dropErr error
	b.send, sendErr = load(asm.Mov.Imm(asm.R2, int32(link.Attrs().Index)), asm.Mov.Imm(asm.R3, 0),
		asm.FnCloneRedirect.Call(), asm.Return())
	b.drop, dropErr = load(asm.Mov.Imm(asm.R0, shot), asm.Return())
	err = errors.Join(sendErr, dropErr)
	if err == nil {
		err = attach(near, link, b.drop)
	}
	if err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

func load(instructions ...asm.Instruction) (*ebpf.Program, error) {
	return ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: instructions})
}

// Send sends count packets by one system call. It has to run in the host's namespace.
func (b *Blaster) Send(count int) error {
	_, err := b.send.Run(&ebpf.RunOptions{Data: b.frame, Repeat: uint32(count)})
	return err
}

// Close releases the programs.
func (b *Blaster) Close() { _ = errors.Join(b.send.Close(), b.drop.Close()) }
