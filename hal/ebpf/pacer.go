package ebpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"github.com/mdlayher/packet"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/tchook"
	"github.com/bfd-agent/bfd-agent/platform"
)

// The pacer is a veth pair that one frame, the token, goes round. The token
// sleeps in a qdisc on one end, the shaper, and runs the timers when it reaches
// the other, the walker. A seed is a frame that we send to wake the pacer, and
// that becomes the token if there is none. See bpf/token.h, which has the first
// three constants too.
const (
	sleepUnit    = 64 * time.Microsecond
	tokenBase    = 64
	longestSleep = 1000

	shaperName = "bfd-pacer0"
	walkerName = "bfd-pacer1"

	heartbeatInterval = 250 * time.Millisecond
	// commandWait is how long the pacer may take to make room for a command.
	commandWait = time.Second
	// Commands wake the pacer at once, up to wakeBurst in each wakePeriod. Past
	// that one seed serves them all.
	wakeBurst  = 4
	wakePeriod = 3 * time.Millisecond
)

type pacer struct {
	objects *bpfObjects
	timeout func() time.Duration
	suspect atomic.Bool // it may be broken in a way that only ensure finds
	// sharesPackets is set while the receive programs pass packets on to those of an earlier layout.
	sharesPackets atomic.Bool

	// These belong to the goroutine that repairs.
	way     tchook.Attacher
	program tchook.Program
	walker  int

	mu     sync.Mutex
	socket *packet.Conn // on the shaper; nil until opened
	shaper int
	// wakes counts the commands since periodStart.
	wakes       int
	periodStart time.Time
}

func removePacer() error {
	link, err := netlink.LinkByName(shaperName)
	if errors.As(err, &netlink.LinkNotFoundError{}) {
		return nil
	}
	if err == nil {
		err = netlink.LinkDel(link)
	}
	if err != nil {
		return fmt.Errorf("delete %s: %w", shaperName, err)
	}
	return nil
}

// ensure makes whatever part of the pacer is missing, and reports whether any was.
func (p *pacer) ensure() (repaired bool, err error) {
	shaper, err := netlink.LinkByName(shaperName)
	if errors.As(err, &netlink.LinkNotFoundError{}) {
		repaired = true
		shaper = &netlink.Veth{
			LinkAttrs: netlink.LinkAttrs{Name: shaperName, TxQLen: -1},
			PeerName:  walkerName, PeerTxQLen: -1,
		}
		err = netlink.LinkAdd(shaper)
	}
	if err != nil {
		return repaired, fmt.Errorf("make the veth pair %s: %w", shaperName, err)
	}
	walker, err := netlink.LinkByName(walkerName)
	if err != nil {
		return repaired, fmt.Errorf("find %s: %w", walkerName, err)
	}
	shaped, err := ensureShaping(shaper)
	if err != nil {
		return repaired, fmt.Errorf("put a tbf qdisc on %s: %w", shaperName, err)
	}
	p.walker = walker.Attrs().Index
	if p.way == (tchook.TCX{}) {
		p.keepStandIn()
	}
	attached, err := p.keepInFront()
	if err != nil {
		return repaired, err
	}
	repaired = repaired || shaped || attached
	for _, link := range []netlink.Link{shaper, walker} {
		if link.Attrs().Flags&net.FlagUp == 0 {
			repaired = true
			if err := bringUp(link); err != nil {
				return repaired, fmt.Errorf("bring up %s: %w", link.Attrs().Name, err)
			}
		}
	}
	if err := p.connect(shaper.Attrs().Index); err != nil {
		return repaired, err
	}
	return repaired, p.heartbeat()
}

// connect makes ready to send seeds to the shaper.
func (p *pacer) connect(shaper int) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.socket != nil && p.shaper == shaper {
		return nil
	}
	p.closeLocked()
	p.shaper = shaper
	// With no protocol it receives nothing.
	socket, err := packet.Listen(&net.Interface{Index: shaper}, packet.Raw, 0, nil)
	if err != nil {
		return fmt.Errorf("open a packet socket, which needs CAP_NET_RAW: %w", err)
	}
	if err := bypassQdisc(socket); err != nil {
		return errors.Join(err, socket.Close())
	}
	p.socket = socket
	return nil
}

func bypassQdisc(socket *packet.Conn) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) {
		err = unix.SetsockoptInt(int(fd), unix.SOL_PACKET, unix.PACKET_QDISC_BYPASS, 1)
	})
	return errors.Join(controlErr, err)
}

// bringUp brings one end up with no addresses, so that it sends nothing itself.
func bringUp(link netlink.Link) error {
	_ = netlink.LinkSetIP6AddrGenMode(link, nl.IN6_ADDR_GEN_MODE_NONE) // fails without IPv6
	return errors.Join(netlink.LinkSetARPOff(link), netlink.LinkSetMTU(link, hal.MaxPadTo+128),
		platform.DisableChecksumOffload(link.Attrs().Name), netlink.LinkSetUp(link))
}

// sizeSpec is struct tc_sizespec.
type sizeSpec struct {
	CellLog, SizeLog               uint8
	CellAlign                      int16
	Overhead                       int32
	LinkLayer, MPU, MTU, TableSize uint32
}

// ensureShaping gives the shaper a tbf that charges sleepUnit for each byte past
// tokenBase, over a queue of one frame in which the newest wins.
func ensureShaping(shaper netlink.Link) (repaired bool, err error) {
	qdiscs, err := netlink.QdiscList(shaper)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return false, err
	}
	const (
		root  = 0xbfd0 << 16
		class = root | 1
		child = 0xbfd1 << 16
	)
	has := func(kind string, handle uint32) bool {
		return slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool {
			return q.Type() == kind && q.Attrs().Handle == handle
		})
	}
	if has("tbf", root) && has("pfifo_head_drop", child) {
		return false, nil
	}
	put := func(kind string, parent, handle uint32, attributes ...*nl.RtAttr) error {
		request := nl.NewNetlinkRequest(unix.RTM_NEWQDISC, unix.NLM_F_CREATE|unix.NLM_F_REPLACE|unix.NLM_F_ACK)
		request.AddData(&nl.TcMsg{Ifindex: int32(shaper.Attrs().Index), Parent: parent, Handle: handle})
		request.AddData(nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated(kind)))
		for _, a := range attributes {
			request.AddData(a)
		}
		_, err := request.Execute(unix.NETLINK_ROUTE, 0)
		return err
	}
	parameters := nl.TcTbfQopt{
		Rate:  nl.TcRateSpec{Rate: uint32(time.Second / sleepUnit), Linklayer: nl.LINKLAYER_ETHERNET},
		Limit: math.MaxUint16,
	}
	options := nl.NewRtAttr(nl.TCA_OPTIONS, nil)
	options.AddRtAttr(nl.TCA_TBF_PARMS, parameters.Serialize())
	options.AddRtAttr(nl.TCA_TBF_BURST, nl.Uint32Attr(longestSleep))
	// A size table with only an overhead.
	const tcaStabBase = 1
	sizes := nl.NewRtAttr(nl.TCA_STAB, nil)
	spec, _ := binary.Append(nil, binary.NativeEndian, sizeSpec{Overhead: -tokenBase}) // its size is fixed
	sizes.AddRtAttr(tcaStabBase, spec)
	if err := put("tbf", netlink.HANDLE_ROOT, root, options, sizes); err != nil {
		return true, err
	}
	return true, put("pfifo_head_drop", class, child, nl.NewRtAttr(nl.TCA_OPTIONS, nl.Uint32Attr(1)))
}

// heartbeat puts off the moment at which the kernel gives the agent up, and
// sends a new token if the old one is lost.
func (p *pacer) heartbeat() error {
	if err := p.tellKernel(); err != nil {
		return err
	}
	return p.seed()
}

func (p *pacer) orphanTimeout() time.Duration {
	if p.timeout == nil {
		return time.Minute
	}
	return p.timeout()
}

// tellKernel writes struct agent.
func (p *pacer) tellKernel() error {
	timeout := p.orphanTimeout()
	now := pace.Now()
	p.mu.Lock()
	agent := bpfAgent{Deadline: uint64(now) + uint64(timeout+heartbeatInterval), Shaper: uint32(p.shaper)}
	p.mu.Unlock()
	if p.sharesPackets.Load() {
		agent.SharesPackets = 1
	}
	return p.objects.BfdAgent.Put(uint32(0), &agent)
}

// seed has the pacer run now. If a token is already at work the seed dies.
func (p *pacer) seed() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.socket == nil {
		return errNoPacer
	}
	// It goes past the qdisc, where it would have to wait. The walker reads
	// the protocol from the Ethernet header.
	frame := [tokenBase + 2]byte{12: unix.ETH_P_IP >> 8}
	_, err := p.socket.WriteTo(frame[:], &packet.Addr{HardwareAddr: frame[:6]})
	return err
}

// command queues c and wakes the pacer. A pacer that is being repaired finds
// the command afterwards.
func (p *pacer) command(c *bpfCommand) error {
	for deadline := time.Now().Add(commandWait); ; time.Sleep(time.Millisecond) {
		err := p.objects.BfdCommands.Update(nil, c, ebpf.UpdateAny)
		if err == nil {
			p.wake()
			return nil
		}
		_ = p.seed() // a pacer that is broken shows in the error below
		if !errors.Is(err, unix.E2BIG) || time.Now().After(deadline) {
			return fmt.Errorf("the pacer takes no commands: %w", err)
		}
	}
}

func (p *pacer) wake() {
	p.mu.Lock()
	if now := time.Now(); now.Sub(p.periodStart) > wakePeriod {
		p.periodStart = now
		p.wakes = 0
	}
	p.wakes++
	wakes := p.wakes
	p.mu.Unlock()
	switch {
	case wakes <= wakeBurst:
		_ = p.seed() // the heartbeat sends another
	case wakes == wakeBurst+1:
		time.AfterFunc(wakePeriod, func() { _ = p.seed() })
	}
}

// drain waits, for a while, until the pacer has taken every command, and reports whether it has.
func (p *pacer) drain() bool { return p.drainQueue(p.objects.BfdCommands) }

func (p *pacer) drainQueue(commands *ebpf.Map) bool {
	command := make([]byte, commands.ValueSize())
	for deadline := time.Now().Add(commandWait / 2); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		if err := commands.Lookup(nil, command); err != nil {
			return errors.Is(err, ebpf.ErrKeyNotExist)
		}
		_ = p.seed() // tried again in a moment
	}
	return false
}

func (p *pacer) clock() (*bpfClock, error) {
	clock := &bpfClock{}
	return clock, p.objects.BfdClock.Lookup(uint32(0), clock)
}

func (p *pacer) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closeLocked()
}

func (p *pacer) closeLocked() {
	if p.socket != nil {
		_ = p.socket.Close() // nothing waits in it
		p.socket = nil
	}
}
