package ebpf

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A side is the ingress or the egress of a link, as each way of attaching names it.
type side struct {
	parent     uint32
	attachType ebpf.AttachType
}

var (
	ingress = side{netlink.HANDLE_MIN_INGRESS, ebpf.AttachTCXIngress}
	egress  = side{netlink.HANDLE_MIN_EGRESS, ebpf.AttachTCXEgress}
)

// A hook is one side of one link, where tc programs run one after another.
type hook struct {
	link int
	side
}

// A program is one of ours, with what it takes to attach it.
type program struct {
	*ebpf.Program
	id ebpf.ProgramID
	// As a classic filter it has this name, and this priority unless another is ahead of that.
	filterName string
	priority   uint16
}

func newProgram(p *ebpf.Program, filterName string, priority uint16) (program, error) {
	info, err := p.Info()
	if err != nil {
		return program{}, fmt.Errorf("read a program's ID: %w", err)
	}
	id, _ := info.ID()
	return program{Program: p, id: id, filterName: filterName, priority: priority}, nil
}

// A standing is where a program is on a hook.
type standing int

const (
	absent  standing = iota
	behind           // attaching it again would move it forward
	inFront          // as far as it can get
)

// An attacher is one way of attaching programs: tcx or classic. Either outlives
// the process. Our programs pass on what is not theirs, so running first harms nobody.
type attacher interface {
	standing(h hook, p program) (standing, error)
	// attach puts p in front, in the place of any program of ours. One of an
	// earlier agent runs until p does.
	attach(h hook, p program) error
	// attachAhead puts p in front of the oldest program of ours, which stays, and
	// reports whether there is one. If not, it attaches nothing.
	attachAhead(h hook, p program) (bool, error)
	// keepFirst removes all programs of ours but the one that runs first.
	keepFirst(h hook) error
	// detach removes all programs of ours from the given sides of a link.
	detach(link int, sides ...side) error
}

// bestAttacher returns tcx if the kernel has it.
func bestAttacher() attacher {
	if useTCX() {
		return tcx{}
	}
	return classic{}
}

// otherThan returns the way of attaching that a is not.
func otherThan(a attacher) attacher {
	if a == (tcx{}) {
		return classic{}
	}
	return tcx{}
}

// detachAll removes our programs from a link, however they were attached.
func detachAll(link int) error {
	return errors.Join(tcx{}.detach(link, ingress, egress), classic{}.detach(link, ingress, egress))
}

func linkGone(err error) bool { return errors.Is(err, unix.ENODEV) }
