package ebpf

import (
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"

	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
)

const (
	// pacerProgramPrefix starts the name of the pacer's program, of whatever version.
	pacerProgramPrefix = "bfd_pace_v"
	// lostAfter is LOST_AFTER of bpf/token.h.
	lostAfter = 5 * time.Millisecond
)

var errNoPacer = errors.New("no pacer is running")

func pacerProgramName(version int) string { return fmt.Sprint(pacerProgramPrefix, version) }

func pacerFilterName(version int) string { return fmt.Sprintf("%s/%d", filterName, version) }

func newPacer(objects *bpfObjects, timeout func() time.Duration) (*pacer, error) {
	// No safety net catches the token, so its classic filter leaves no room ahead.
	program, err := newProgram(objects.BfdPace, pacerFilterName(layoutVersion), 1)
	return &pacer{objects: objects, timeout: timeout, way: bestAttacher(), program: program}, err
}

// A runningPacer is the program that was found on the walker.
type runningPacer struct {
	id   ebpf.ProgramID
	name string // of the program if tcx runs it, and else of its filter
}

func (r runningPacer) hasLayout(version int) bool {
	return r.name == pacerProgramName(version) || r.name == pacerFilterName(version)
}

func findPacer() (runningPacer, error) {
	walker, err := netlink.LinkByName(walkerName)
	if errors.As(err, &netlink.LinkNotFoundError{}) {
		return runningPacer{}, errNoPacer
	}
	if err != nil {
		return runningPacer{}, err
	}
	h := hook{walker.Attrs().Index, ingress}
	programs, tcxErr := tcx{}.find(h)
	defer closeAttached(programs)
	if len(programs) > 0 {
		return runningPacer{id: programs[0].id, name: programs[0].name}, nil
	}
	filters, err := classic{}.list(h)
	if len(filters.ours) > 0 {
		return runningPacer{id: ebpf.ProgramID(filters.ours[0].Id), name: filters.ours[0].Name}, nil
	}
	if err := errors.Join(tcxErr, err); err != nil {
		return runningPacer{}, err
	}
	return runningPacer{}, errNoPacer
}

// keepInFront sees to it that the token reaches our program, and reports whether
// it had to act. Moving a tcx program stops the pacer for a moment, so another one
// may stay ahead for as long as it passes the token on. One that does not is never
// yielded to.
func (p *pacer) keepInFront() (repaired bool, err error) {
	h := hook{p.walker, ingress}
	place, err := p.way.standing(h, p.program)
	if err != nil || place == inFront || place == behind && p.tokenArrives() {
		return false, err
	}
	if err := p.way.attach(h, p.program); err != nil {
		return true, err
	}
	_ = p.seed() // the heartbeat sends another
	if p.way == (classic{}) {
		err = tcx{}.detach(p.walker, ingress)
	}
	return true, err
}

// keepStandIn has the program attached as a classic filter too, where tcx runs it. That
// is where the first release looks. Finding a layout that it does not know, it deletes
// the pacer and starts afresh. Otherwise it would wait for a token that ours takes.
func (p *pacer) keepStandIn() {
	h := hook{p.walker, ingress}
	if place, err := (classic{}).standing(h, p.program); err == nil && place == absent {
		_ = classic{}.attach(h, p.program) // the first release cannot run where this fails
	}
}

// tokenArrives reports whether the pacer is running, and on time.
func (p *pacer) tokenArrives() bool {
	now := pace.Now()
	clock, err := p.clock()
	return err == nil && now < pace.Instant(clock.WakeBy)+pace.Instant(lostAfter)
}
