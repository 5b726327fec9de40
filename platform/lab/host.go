// Package lab builds hosts in network namespaces, for the tests, the demo and
// the benchmark. The namespaces have no names, and processes started in them die
// with this one, so nothing is left behind however it ends.
//
// A Host may be used from any goroutine.
package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

var nextIndex atomic.Int32

// A Host is a network namespace.
type Host struct {
	namespace netns.NsHandle
	// Netlink acts on the host's namespace.
	Netlink *netlink.Handle
	// work is run by the one thread that lives in the namespace. A child's
	// parent-death signal is tied to the thread that started it.
	work chan func()

	mu        sync.Mutex
	processes []*Process
}

// NewHost makes a namespace with only a loopback interface.
func NewHost() (*Host, error) {
	return startHost(func() error { return unix.Unshare(unix.CLONE_NEWNET) })
}

// Self returns the process's own namespace, which Isolate has to have made.
func Self() (*Host, error) {
	if !isolated() {
		return nil, errors.New("this process is not in a network namespace of its own")
	}
	return startHost(func() error { return nil })
}

func startHost(enter func() error) (*Host, error) {
	h := &Host{work: make(chan func())}
	go func() {
		runtime.LockOSThread() // never unlocked, so the thread ends with the host
		for f := range h.work {
			f()
		}
	}()
	err := h.Do(func() (err error) {
		err = enter()
		if err != nil {
			return err
		}
		h.namespace, err = netns.Get()
		if err != nil {
			return err
		}
		h.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE)
		return err
	})
	if err == nil {
		err = h.SetUp("lo", true)
	}
	if err != nil {
		close(h.work)
		return nil, fmt.Errorf("make a network namespace: %w", err)
	}
	return h, nil
}

// Do runs f inside the namespace. Sockets that it opens stay there.
func (h *Host) Do(f func() error) error {
	result := make(chan error, 1)
	h.work <- func() { result <- f() }
	return <-result
}

// Run runs a command line, split at spaces, and returns its output.
func (h *Host) Run(line string) (string, error) {
	words := strings.Fields(line)
	p, err := h.Start(exec.Command(words[0], words[1:]...))
	if err != nil {
		return "", err
	}
	if err := p.Wait(); err != nil {
		return p.Output(), fmt.Errorf("%s: %w: %s", line, err, p.Output())
	}
	return p.Output(), nil
}

// Close kills the host's processes and deletes its links, which nothing can
// then keep alive.
func (h *Host) Close() {
	h.mu.Lock()
	processes := h.processes
	h.mu.Unlock()
	for _, p := range processes {
		p.Kill()
	}
	links, _ := h.Netlink.LinkList()
	for _, link := range links {
		if link.Attrs().Name != "lo" {
			_ = h.Netlink.LinkDel(link) // a veth goes with its peer
		}
	}
	h.Netlink.Close()
	_ = h.namespace.Close()
	close(h.work)
}

func (h *Host) onLink(name string, f func(netlink.Link) error) error {
	link, err := h.Netlink.LinkByName(name)
	if err == nil {
		err = f(link)
	}
	if err != nil {
		return fmt.Errorf("interface %s: %w", name, err)
	}
	return nil
}

// SetUp brings an interface up or down.
func (h *Host) SetUp(name string, up bool) error {
	if up {
		return h.onLink(name, h.Netlink.LinkSetUp)
	}
	return h.onLink(name, h.Netlink.LinkSetDown)
}

// AddAddresses gives an interface addresses such as "192.0.2.1/24", usable at once.
func (h *Host) AddAddresses(name string, prefixes ...string) error {
	return h.onLink(name, func(link netlink.Link) error {
		for _, prefix := range prefixes {
			addr, err := netlink.ParseAddr(prefix)
			if err != nil {
				return err
			}
			if netip.MustParsePrefix(prefix).Addr().Is6() {
				addr.Flags = unix.IFA_F_NODAD
			}
			if err := h.Netlink.AddrAdd(link, addr); err != nil {
				return err
			}
		}
		return nil
	})
}

// Join links two hosts with a veth pair, and brings it up.
func Join(a *Host, aName string, b *Host, bName string) error {
	// The kernel reports carrier late for a veth whose ends share an index.
	attrs := netlink.NewLinkAttrs()
	attrs.Name = aName
	attrs.Index = int(nextIndex.Add(1)) * 1000
	veth := &netlink.Veth{LinkAttrs: attrs, PeerName: bName, PeerNamespace: netlink.NsFd(b.namespace), PeerTxQLen: -1}
	if err := a.Netlink.LinkAdd(veth); err != nil {
		return fmt.Errorf("make the veth pair %s and %s: %w", aName, bName, err)
	}
	return errors.Join(a.SetUp(aName, true), b.SetUp(bName, true))
}
