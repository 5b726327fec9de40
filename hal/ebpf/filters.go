package ebpf

import (
	"errors"
	"log/slog"
	"sync"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/platform"
)

// filters keeps the receive program on the interfaces that need it: those of
// single-hop sessions, and while there is a multihop session all that route.
// With guard, those also get the egress program that Options.Guard describes.
type filters struct {
	network *platform.Network
	objects *bpfObjects
	log     *slog.Logger
	guard   bool

	mu        sync.Mutex
	users     map[int]int // single-hop sessions on each link
	multihop  int
	attached  map[int]bool
	unguarded map[int]bool // links that have no room for the guard, as was logged
}

func newFilters(network *platform.Network, objects *bpfObjects, log *slog.Logger, guard bool) *filters {
	return &filters{
		network: network, objects: objects, log: log, guard: guard,
		users: map[int]int{}, attached: map[int]bool{}, unguarded: map[int]bool{},
	}
}

// use notes a session that receives under key.
func (f *filters) use(key paths.Key) error { return f.count(key, 1) }

// leave undoes use.
func (f *filters) leave(key paths.Key) error { return f.count(key, -1) }

func (f *filters) count(key paths.Key, delta int) (err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if key.Port == hal.PortMultihop {
		wasUsed := f.multihop > 0
		f.multihop += delta
		if wasUsed != (f.multihop > 0) {
			_, err = f.syncAllLocked(false, false)
		}
		return err
	}
	f.users[key.Scope] += delta
	if f.users[key.Scope] == 0 {
		delete(f.users, key.Scope)
	}
	if link, ok := f.network.Link(key.Scope); ok {
		_, err = f.syncLinkLocked(link, false)
	}
	return err
}

// reconcile checks every filter against the kernel, and names the interfaces
// that had lost theirs. With leftovers it also removes an earlier agent's.
func (f *filters) reconcile(leftovers bool) (repaired []string, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.syncAllLocked(true, leftovers)
}

// syncAllLocked attaches or detaches every link. With verify it asks the kernel
// even about the filters that it believes to be there.
func (f *filters) syncAllLocked(verify, leftovers bool) (repaired []string, err error) {
	for index := range f.attached {
		if _, ok := f.network.Link(index); !ok {
			err = errors.Join(err, f.forgetLocked(index))
		}
	}
	for link := range f.network.Links() {
		if link.Name == shaperName || link.Name == walkerName {
			continue
		}
		if leftovers && !f.wantedLocked(link) {
			f.attached[link.Index] = true
		}
		lost, linkErr := f.syncLinkLocked(link, verify)
		if lost {
			repaired = append(repaired, link.Name)
		}
		err = errors.Join(err, linkErr)
	}
	return repaired, err
}

func (f *filters) wantedLocked(link platform.Link) bool {
	return f.users[link.Index] > 0 || f.multihop > 0 && link.Master == link.VRF && link.Kind != "vrf"
}

// syncLinkLocked attaches or detaches one link, and reports whether its filter was lost.
func (f *filters) syncLinkLocked(link platform.Link, verify bool) (lost bool, err error) {
	had := f.attached[link.Index]
	wanted := f.wantedLocked(link)
	switch {
	case had && !wanted:
		return false, errors.Join(detach(link.Index), f.forgetLocked(link.Index))
	case !wanted || had && !verify:
		return false, nil
	}
	if err := f.objects.BfdVrfs.Put(uint32(link.Index), uint32(link.VRF)); err != nil {
		return false, err
	}
	program := f.objects.BfdReceiveIp
	if link.Ethernet || link.Loopback {
		program = f.objects.BfdReceive
	}
	added, err := attach(link.Index, ingress, program, filterName)
	if err == nil && f.guard && link.Ethernet {
		err = f.attachGuardLocked(link)
	}
	if linkGone(err) {
		return false, nil
	}
	f.attached[link.Index] = err == nil
	return had && added, err
}

// attachGuardLocked puts the guard on a link. Sessions run without it, so a link
// that has no room for it is only logged, once.
func (f *filters) attachGuardLocked(link platform.Link) error {
	_, err := platform.AddClsact(link.Index)
	if errors.Is(err, platform.ErrIngressOnly) {
		if !f.unguarded[link.Index] {
			f.log.Warn("cannot drop other programs' BFD packets on this interface",
				"interface", link.Name, "reason", err)
		}
		f.unguarded[link.Index] = true
		return nil
	}
	if err != nil {
		return err
	}
	delete(f.unguarded, link.Index)
	_, err = attach(link.Index, egress, f.objects.BfdGuard, filterName)
	return err
}

func (f *filters) forgetLocked(link int) error {
	delete(f.attached, link)
	delete(f.unguarded, link)
	return ignoreAbsent(f.objects.BfdVrfs.Delete(uint32(link)))
}
