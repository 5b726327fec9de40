package ebpf

import (
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/hal/internal/growmap"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/internal/tchook"
	"github.com/bfd-agent/bfd-agent/platform"
)

const (
	// Removing a tcx program takes some 10 ms, and an agent has 2 s to stop. So
	// past this many, links get classic filters.
	maxTCXPrograms = 64

	// A classic filter that was removed stays away for this long. Its qdisc may
	// have been deleted to make room for another, which ours would keep out.
	classicRest = 2 * time.Second

	// portFlag is PORT_FLAG of bpf/datagram.h.
	portFlag = 1 << 31
)

// filters keeps the receive program in front on the links that coverage picks.
// With guard, those that sessions send by also get the egress program that
// Options.Guard describes.
type filters struct {
	network *platform.Network
	log     *slog.Logger
	best    tchook.Attacher
	guard   bool
	drain   func() bool // the pacer's

	receiveEthernet, receiveIP, guardProgram tchook.Program

	coverage *coverage

	mu          sync.Mutex
	vrfs        *growmap.Index[uint32]
	links       map[int]*linkState
	tcxPrograms int
	swept       bool // no link has anything of an earlier agent's
}

// A linkState is what we have done to one link.
type linkState struct {
	way         tchook.Attacher
	vrf         uint32 // as in the kernel's map
	tcxPrograms int    // its part of maxTCXPrograms
	attached    bool
	guarded     bool
	suspect     bool      // its filters have to be checked against the kernel
	lostAt      time.Time // when its receive program was missed, or zero
	contest     tchook.Contest

	unguarded bool // it has no room for the guard, as was logged
}

func newFilters(
	network *platform.Network, pacer *pacer, vrfs *growmap.Index[uint32], log *slog.Logger, guard bool,
) (*filters, error) {
	objects := pacer.objects
	f := &filters{
		network: network, log: log, vrfs: vrfs, best: tchook.Best(), guard: guard, drain: pacer.drain,
		coverage: newCoverage(), links: map[int]*linkState{},
	}
	var errs [3]error
	f.receiveEthernet, errs[0] = tchook.NewProgram(objects.BfdReceive, platform.FilterName, tchook.ModestPriority)
	f.receiveIP, errs[1] = tchook.NewProgram(objects.BfdReceiveIp, platform.FilterName, tchook.ModestPriority)
	f.guardProgram, errs[2] = tchook.NewProgram(objects.BfdGuard, platform.FilterName, tchook.ModestPriority)
	return f, errors.Join(errs[:]...)
}

// move follows a session from one route to another, and reports whether reconcile
// has more to do. A new session's link is attached at once. One that is running
// must not wait for the kernel's locks, so its new link is left to reconcile, and
// until then to the safety net.
func (f *filters) move(from, to paths.Route) (changed bool, err error) {
	changed = f.coverage.move(from, to)
	link, ok := f.network.Link(ownLink(to))
	if !changed || !ok || from.Key.Valid() {
		return changed, nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	_, err = f.syncLocked(link)
	return true, err
}

// bypassed notes that a session's packet has reached the stack by a link. Either
// we are not there yet, or something has got in before us.
func (f *filters) bypassed(index int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.coverage.learn(index)
	if state := f.links[index]; state != nil {
		state.suspect = true
	}
}

// contested returns the links on which another program has lately taken the front.
func (f *filters) contested() map[int]bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	links := map[int]bool{}
	for index, state := range f.links {
		if state.contest.Open(time.Now()) {
			links[index] = true
		}
	}
	return links
}

// reconcile attaches and detaches as coverage says, and names the interfaces that
// had lost their program. It checks tcx programs against the kernel every time.
// Classic filters cost more to list, so that takes a reason.
//
// It lets go of the lock between links, so that it does not hold up sessions.
func (f *filters) reconcile(changes platform.Changes) (repaired []string, err error) {
	err = f.prepare(changes)
	for link := range f.network.Links() {
		if isPacer(link) {
			continue
		}
		f.mu.Lock()
		if !f.swept && f.links[link.Index] == nil {
			err = errors.Join(err, f.sweepLocked(link))
		}
		lost, linkErr := f.syncLocked(link)
		f.mu.Unlock()
		if lost {
			repaired = append(repaired, link.Name)
		}
		err = errors.Join(err, linkErr)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.swept = f.swept || err == nil
	return repaired, err
}

// prepare forgets the links that are gone, and marks those to check.
func (f *filters) prepare(changes platform.Changes) (err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.coverage.plan(f.network, mayChangeSpares(changes))
	for index, state := range f.links {
		state.suspect = state.suspect || changes.Filters || state.way == tchook.TCX{}
		if _, ok := f.network.Link(index); !ok {
			err = errors.Join(err, f.forgetLocked(index))
		}
	}
	return err
}

// sweepLocked deals with what an earlier agent may have left on a link. A tcx
// program may be there because packets came that way, so it is kept if it can
// still be of use.
func (f *filters) sweepLocked(link platform.Link) error {
	ours, _ := tchook.TCX{}.Find(tchook.Hook{Link: link.Index, Side: tchook.Ingress}) // DetachAll meets the same error
	if len(ours) > 0 {
		f.coverage.learn(link.Index)
	}
	if f.coverage.wants(link) {
		return nil
	}
	return errors.Join(tchook.DetachAll(link.Index), f.forgetLocked(link.Index))
}

// syncLocked attaches or detaches one link, and reports whether its program was lost.
func (f *filters) syncLocked(link platform.Link) (lost bool, err error) {
	state := f.links[link.Index]
	if !f.coverage.wants(link) {
		if state == nil {
			return false, nil
		}
		// A link drops what it is given while a qdisc is being deleted, and its last
		// session's goodbye may still be among the commands.
		f.drain()
		return false, errors.Join(tchook.DetachAll(link.Index), f.forgetLocked(link.Index))
	}
	vrf := vrfEntry(link)
	guarded := f.guard && link.Ethernet && f.coverage.hasSessions(link.Index)
	if state == nil {
		state = f.newLinkLocked(link.Index, guarded)
	}
	if state.attached && !state.suspect && state.vrf == vrf && state.guarded == guarded {
		return false, nil
	}
	if err := f.vrfs.Put(uint32(link.Index), vrf); err != nil {
		return false, err
	}
	state.vrf = vrf
	lost, err = f.keepReceiverLocked(link, state)
	if err == nil && state.lostAt.IsZero() {
		err = f.keepGuardLocked(link, state, guarded)
	}
	if err == nil && !state.attached {
		// Only now, so that an earlier agent's programs run until ours do.
		err = tchook.OtherThan(state.way).Detach(link.Index, tchook.Ingress, tchook.Egress)
		state.attached = err == nil
	}
	state.suspect = err != nil || !state.lostAt.IsZero()
	if tchook.LinkGone(err) {
		return false, nil
	}
	return lost, err
}

func (f *filters) newLinkLocked(index int, guarded bool) *linkState {
	state := &linkState{way: tchook.Classic{}}
	programs := 1
	if guarded {
		programs++
	}
	if f.best == (tchook.TCX{}) && f.tcxPrograms+programs <= maxTCXPrograms {
		state.way = tchook.TCX{}
		state.tcxPrograms = programs
		f.tcxPrograms += programs
	}
	f.links[index] = state
	return state
}

// vrfEntry returns a link's value in the kernel's map of VRFs.
func vrfEntry(link platform.Link) uint32 {
	if isPort(link) {
		return uint32(paths.VRFOf(link)) | portFlag
	}
	return uint32(paths.VRFOf(link))
}

func (f *filters) receiverFor(link platform.Link) tchook.Program {
	if link.Ethernet || link.Loopback {
		return f.receiveEthernet
	}
	return f.receiveIP
}

// keepReceiverLocked puts the receive program in front, and reports whether it was lost.
func (f *filters) keepReceiverLocked(link platform.Link, state *linkState) (lost bool, err error) {
	h := tchook.Hook{Link: link.Index, Side: tchook.Ingress}
	p := f.receiverFor(link)
	place, err := state.way.Standing(h, p)
	if err != nil {
		return false, err
	}
	now := time.Now()
	lost = place == tchook.Absent && state.attached
	if lost && state.lostAt.IsZero() {
		state.lostAt = now
	}
	if lost && state.way == (tchook.Classic{}) && now.Sub(state.lostAt) < classicRest {
		return false, nil
	}
	state.lostAt = time.Time{}
	switch place {
	case tchook.InFront:
		state.contest.Hold()
		return false, nil
	case tchook.Behind:
		retake := f.contestLocked(link, state)
		if !retake {
			return false, nil
		}
	case tchook.Absent:
	}
	err = state.way.Attach(h, p)
	return lost && err == nil, err
}

// contestLocked reports whether to take the front of a link back, and logs that.
func (f *filters) contestLocked(link platform.Link, state *linkState) (retake bool) {
	hadYielded := state.contest.Yielded
	retake = state.contest.Lose(time.Now())
	switch {
	case retake:
		f.log.Info("another program got in before the receive program, which moves to the front again",
			"interface", link.Name)
	case !hadYielded:
		f.log.Warn("another program insists on running first, so the receive program stays behind it",
			"interface", link.Name)
	}
	return retake
}

// keepGuardLocked puts the guard on a link, or takes it off. Sessions run without
// it, so it contests no place, and a link that has no room for it is only logged, once.
func (f *filters) keepGuardLocked(link platform.Link, state *linkState, wanted bool) error {
	mayBeThere := state.guarded || !state.attached
	state.guarded = wanted
	if !wanted && !mayBeThere {
		return nil
	}
	if state.way == (tchook.Classic{}) {
		// An ingress qdisc would answer for the egress with its own filters.
		_, err := platform.AddClsact(link.Index)
		if errors.Is(err, platform.ErrIngressOnly) {
			if wanted && !state.unguarded {
				f.log.Warn("cannot drop other programs' BFD packets on this interface",
					"interface", link.Name, "reason", err)
			}
			state.unguarded = wanted
			return nil
		}
		if err != nil {
			return err
		}
		state.unguarded = false
	}
	if !wanted {
		return state.way.Detach(link.Index, tchook.Egress)
	}
	h := tchook.Hook{Link: link.Index, Side: tchook.Egress}
	place, err := state.way.Standing(h, f.guardProgram)
	if err != nil || place != tchook.Absent {
		return err
	}
	return state.way.Attach(h, f.guardProgram)
}

func (f *filters) forgetLocked(index int) error {
	if state := f.links[index]; state != nil {
		f.tcxPrograms -= state.tcxPrograms
	}
	delete(f.links, index)
	return f.vrfs.Remove(uint32(index))
}
