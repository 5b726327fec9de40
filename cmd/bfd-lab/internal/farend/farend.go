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

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/lab"
)

//go:generate go tool bpf2go bpf bpf/farend.c -- -mcpu=v3 -Wall -Werror

// Secret is the meticulous SHA1 key that the far end signs with.
const Secret = "sesame"

// Address returns the address of peer n.
func Address(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, byte(2 + n>>16), byte(n >> 8), byte(n)})
}

// RemoteAddress returns another address of peer n, which is on no link, for a multihop session.
func RemoteAddress(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{100, byte(64 + n>>16), byte(n >> 8), byte(n)})
}

// BackupGateway is the far end's address on the link of ConnectBackup.
const BackupGateway = "172.16.0.2"

// A FarEnd is a host that plays every peer.
type FarEnd struct {
	host    *lab.Host
	objects bpfObjects
	memory  []byte
	peers   []bpfPeer // in memory, which the kernel writes
	links   int
	// detection is that of a session which has reached its configured speed.
	detection time.Duration
}

// New returns a far end without links, for sessions with that detection time.
func New(detection time.Duration) (_ *FarEnd, err error) {
	f := &FarEnd{detection: detection}
	if err := loadBpfObjects(&f.objects, nil); err != nil {
		return nil, err
	}
	if err := f.objects.MinRx.Set(uint32((detection / 3).Microseconds())); err != nil {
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
	theirs, ours, err := f.join(near, "eth0", "10.0.0.1/8")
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

// ConnectBackup gives near an eth1, by which the same peers answer. Its gateway has
// to be resolved by ARP.
func (f *FarEnd) ConnectBackup(near *lab.Host) error {
	_, ours, err := f.join(near, "eth1", "172.16.0.1/24")
	if err != nil {
		return err
	}
	return f.host.AddAddresses(ours.Attrs().Name, BackupGateway+"/24")
}

// join gives near a link with an address, and answers on the other end of it.
func (f *FarEnd) join(near *lab.Host, nearName, address string) (theirs, ours netlink.Link, err error) {
	f.links++
	name := "to" + Address(f.links).String()
	if err := errors.Join(lab.Join(near, nearName, f.host, name), near.AddAddresses(nearName, address)); err != nil {
		return nil, nil, err
	}
	theirs, err = near.Netlink.LinkByName(nearName)
	if err != nil {
		return nil, nil, err
	}
	ours, err = f.host.Netlink.LinkByName(name)
	if err != nil {
		return nil, nil, err
	}
	return theirs, ours, attach(f.host, ours, f.objects.Answer)
}

// attach runs a program on all that arrives by a link.
func attach(host *lab.Host, link netlink.Link, program *ebpf.Program) error {
	index := link.Attrs().Index
	if err := host.Netlink.QdiscAdd(platform.Clsact(index)); err != nil {
		return err
	}
	attrs := netlink.FilterAttrs{LinkIndex: index, Parent: netlink.HANDLE_MIN_INGRESS, Protocol: unix.ETH_P_ALL}
	return host.Netlink.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: attrs, Fd: program.FD(), Name: "farend", DirectAction: true,
	})
}

// Cut silences the first count peers, and lets the others answer.
func (f *FarEnd) Cut(count int) error { return f.objects.CutBelow.Set(uint32(count)) }

// A Tally is what the peers have seen.
type Tally struct {
	// Up counts peers that hear Up in time, at the configured speed, and Slow those at a lower one.
	Up, Slow          int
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
		switch {
		case p.Detection == 0 || p.HeardAt+p.Detection <= at:
		case p.Detection <= uint64(f.detection):
			t.Up++
		default:
			t.Slow++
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
