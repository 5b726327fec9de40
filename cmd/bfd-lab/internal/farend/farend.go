// Package farend is a simulated far end for any number of sessions that costs
// nearly nothing: a tc program that answers each packet as its peer would. It has
// no timers, so it sends exactly as often as the speaker under test.
//
// A FarEnd belongs to one goroutine.
package farend

import (
	"errors"
	"net"
	"net/netip"
	"time"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/lab"
)

//go:generate go tool bpf2go bpf bpf/farend.c -- -mcpu=v3 -Wall -Werror

// Secret is the meticulous SHA1 key that the far end signs with.
const Secret = "sesame"

// Address returns the address of peer n.
func Address(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 1, byte(n >> 8), byte(n)}) }

// A FarEnd is a host that plays every peer.
type FarEnd struct {
	host    *lab.Host
	objects bpfObjects
	memory  []byte
	peers   []bpfPeer // in memory, which the kernel writes
	links   int
}

// New returns a far end without links.
func New() (_ *FarEnd, err error) {
	f := &FarEnd{}
	if err := loadBpfObjects(&f.objects, nil); err != nil {
		return nil, err
	}
	count := int(f.objects.Peers.MaxEntries())
	f.memory, err = unix.Mmap(f.objects.Peers.FD(), 0, count*int(unsafe.Sizeof(bpfPeer{})),
		unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	f.peers = unsafe.Slice((*bpfPeer)(unsafe.Pointer(&f.memory[0])), count)[:0]
	f.host, err = lab.NewHost()
	return f, err
}

// Close releases the far end.
func (f *FarEnd) Close() {
	f.host.Close()
	_ = errors.Join(unix.Munmap(f.memory), f.objects.Close())
}

// Connect gives near an eth0, with the next count peers on it. Their neighbour
// entries are static, since the machine's limit on dynamic ones is not ours to raise.
func (f *FarEnd) Connect(near *lab.Host, count int) error {
	f.links++
	name := "to" + Address(f.links).String()
	if err := errors.Join(lab.Join(near, "eth0", f.host, name), near.AddAddresses("eth0", "10.0.0.1/8")); err != nil {
		return err
	}
	theirs, err := near.Netlink.LinkByName("eth0")
	ours, errOurs := f.host.Netlink.LinkByName(name)
	if err := errors.Join(err, errOurs); err != nil {
		return err
	}
	err = errors.Join(f.host.Netlink.QdiscAdd(platform.Clsact(ours.Attrs().Index)),
		f.host.Netlink.FilterAdd(&netlink.BpfFilter{
			FilterAttrs: netlink.FilterAttrs{
				LinkIndex: ours.Attrs().Index, Parent: netlink.HANDLE_MIN_INGRESS, Protocol: unix.ETH_P_ALL,
			},
			Fd: f.objects.Answer.FD(), Name: "farend", DirectAction: true,
		}))
	end := len(f.peers) + count
	for len(f.peers) < end && err == nil {
		err = near.Netlink.NeighAdd(&netlink.Neigh{
			LinkIndex:    theirs.Attrs().Index,
			State:        unix.NUD_PERMANENT,
			IP:           net.IP(Address(len(f.peers)).AsSlice()),
			HardwareAddr: ours.Attrs().HardwareAddr,
		})
		f.peers = f.peers[:len(f.peers)+1]
	}
	return err
}

// Cut silences the first count peers, and lets the others answer.
func (f *FarEnd) Cut(count int) error { return f.objects.CutBelow.Set(uint32(count)) }

// A Tally is what the peers have seen.
type Tally struct {
	// Up counts peers that hear Up in time, with a detection time below a second.
	Up                int
	Failures, Packets int
	Longest           time.Duration // of the silences between packets that said Up
}

func now() uint64 {
	var ts unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts) // this clock always exists
	return uint64(ts.Nano())
}

// Tally sums up since the last Reset.
func (f *FarEnd) Tally() (t Tally) {
	at := now()
	for i := range f.peers {
		p := &f.peers[i]
		if p.Detection > 0 && p.Detection < uint64(time.Second) && p.HeardAt+p.Detection > at {
			t.Up++
		}
		t.Failures += int(p.Failures)
		t.Packets += int(p.Packets)
		t.Longest = max(t.Longest, time.Duration(p.Longest))
	}
	return t
}

// Reset starts a new tally.
func (f *FarEnd) Reset() {
	for i := range f.peers {
		p := &f.peers[i]
		p.Failures = 0
		p.Packets = 0
		p.Longest = 0
		p.DownAt = 0
	}
}

// Failure tells when peer n last answered, and when it then saw its session fail.
// The second is zero if it has not.
func (f *FarEnd) Failure(n int) (answered, failed time.Time) {
	at := now()
	wall := time.Now()
	p := &f.peers[n]
	if p.DownAt != 0 {
		failed = wall.Add(time.Duration(p.DownAt - at))
	}
	return wall.Add(time.Duration(p.AnsweredAt - at)), failed
}
