package ebpf

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/tchook"
	"github.com/bfd-agent/bfd-agent/platform"
)

// lostAfter is LOST_AFTER of bpf/token.h.
const lostAfter = 5 * time.Millisecond

var errNoPacer = errors.New("no pacer is running")

func pacerProgramName(version int) string { return fmt.Sprint(tchook.PacerPrefix, version) }

func pacerFilterName(version int) string { return fmt.Sprintf("%s/%d", platform.FilterName, version) }

func newPacer(objects *bpfObjects, timeout func() time.Duration) (*pacer, error) {
	// No safety net catches the token, so its classic filter leaves no room ahead.
	program, err := tchook.NewProgram(objects.BfdPace, pacerFilterName(layoutVersion), 1)
	return &pacer{objects: objects, timeout: timeout, way: tchook.Best(), program: program}, err
}

func hasLayout(pacer tchook.Found, version int) bool {
	return pacer.Name == pacerProgramName(version) || pacer.Name == pacerFilterName(version)
}

// findPacer returns the program that is on the walker.
func findPacer() (tchook.Found, error) {
	walker, err := netlink.LinkByName(walkerName)
	if errors.As(err, &netlink.LinkNotFoundError{}) {
		return tchook.Found{}, errNoPacer
	}
	if err != nil {
		return tchook.Found{}, err
	}
	programs, err := tchook.FindAll(tchook.Hook{Link: walker.Attrs().Index, Side: tchook.Ingress})
	if len(programs) > 0 {
		return programs[0], nil
	}
	return tchook.Found{}, cmp.Or(err, errNoPacer)
}

// keepInFront sees to it that the token reaches our program, and reports whether
// it had to act. Moving a tcx program stops the pacer for a moment, so another one
// may stay ahead for as long as it passes the token on. One that does not is never
// yielded to.
func (p *pacer) keepInFront() (repaired bool, err error) {
	h := tchook.Hook{Link: p.walker, Side: tchook.Ingress}
	place, err := p.way.Standing(h, p.program)
	if err != nil || place == tchook.InFront || place == tchook.Behind && p.tokenArrives() {
		return false, err
	}
	if err := p.way.Attach(h, p.program); err != nil {
		return true, err
	}
	_ = p.seed() // the heartbeat sends another
	if p.way == (tchook.Classic{}) {
		err = tchook.TCX{}.Detach(p.walker, tchook.Ingress)
	}
	return true, err
}

// keepStandIn has the program attached as a classic filter too, where tcx runs it. That
// is where the first release looks. Finding a layout that it does not know, it deletes
// the pacer and starts afresh. Otherwise it would wait for a token that ours takes.
func (p *pacer) keepStandIn() {
	h := tchook.Hook{Link: p.walker, Side: tchook.Ingress}
	if place, err := (tchook.Classic{}).Standing(h, p.program); err == nil && place == tchook.Absent {
		_ = tchook.Classic{}.Attach(h, p.program) // the first release cannot run where this fails
	}
}

// tokenArrives reports whether the pacer is running, and on time.
func (p *pacer) tokenArrives() bool {
	now := pace.Now()
	clock, err := p.clock()
	return err == nil && now < pace.Instant(clock.WakeBy)+pace.Instant(lostAfter)
}
