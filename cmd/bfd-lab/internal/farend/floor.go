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

// Clones is how many packets a Blaster sends in one run of its program.
const Clones = 48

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
	payload := packet.Append(nil)
	flow := platform.Flow{
		Ethernet: true, SrcMAC: [6]byte(link.Attrs().HardwareAddr), PayloadLen: len(payload),
		Src: netip.MustParseAddrPort("10.0.0.1:49152"), Dst: netip.AddrPortFrom(Address(0), hal.PortSingleHop),
	}
	b := &Blaster{frame: flow.Headers().Append(nil, payload)}

	const shot = 2 // TC_ACT_SHOT
	var sendErr, dropErr error
	b.send, sendErr = load(cloneTo(link.Attrs().Index)...)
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

// cloneTo returns a program that sends Clones copies of its frame by a link.
func cloneTo(link int) asm.Instructions {
	program := asm.Instructions{asm.Mov.Reg(asm.R6, asm.R1)}
	for range Clones {
		program = append(program, asm.Mov.Reg(asm.R1, asm.R6), asm.Mov.Imm(asm.R2, int32(link)),
			asm.Mov.Imm(asm.R3, 0), asm.FnCloneRedirect.Call())
	}
	return append(program, asm.Return())
}

func load(instructions ...asm.Instruction) (*ebpf.Program, error) {
	return ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: instructions})
}

// Send sends runs times Clones packets by one system call, and for zero makes that call with
// none. It has to run in the host's namespace.
func (b *Blaster) Send(runs int) error {
	program := b.send
	if runs == 0 {
		program = b.drop
	}
	_, err := program.Run(&ebpf.RunOptions{Data: b.frame, Repeat: uint32(runs)})
	return err
}

// Close releases the programs.
func (b *Blaster) Close() { _ = errors.Join(b.send.Close(), b.drop.Close()) }
