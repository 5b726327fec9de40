// Package tchook puts our programs on the tc hooks of links, by tcx or as classic filters, and
// finds and removes those of any release. It keeps no state but a Contest.
package tchook

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A Side is the ingress or the egress of a link, as each way of attaching names it.
type Side struct {
	parent     uint32
	attachType ebpf.AttachType
}

// The sides.
var (
	Ingress = Side{netlink.HANDLE_MIN_INGRESS, ebpf.AttachTCXIngress}
	Egress  = Side{netlink.HANDLE_MIN_EGRESS, ebpf.AttachTCXEgress}
)

// A Hook is one side of one link, where tc programs run one after another.
type Hook struct {
	Link int
	Side
}

// A Program is one of ours, with what it takes to attach it.
type Program struct {
	*ebpf.Program
	id ebpf.ProgramID
	// As a classic filter it has this name, and this priority unless another is ahead of that.
	filterName string
	priority   uint16
}

// NewProgram makes a loaded program ready to be attached.
func NewProgram(p *ebpf.Program, filterName string, priority uint16) (Program, error) {
	info, err := p.Info()
	if err != nil {
		return Program{}, fmt.Errorf("read a program's ID: %w", err)
	}
	id, _ := info.ID()
	return Program{Program: p, id: id, filterName: filterName, priority: priority}, nil
}

// A Standing is where a program is on a hook.
type Standing int

// The standings.
const (
	Absent  Standing = iota
	Behind           // attaching it again would move it forward
	InFront          // as far as it can get
)

// Found is a program of ours, of whatever agent, that is on a hook.
type Found struct {
	ID   ebpf.ProgramID
	Name string // of the program if tcx runs it, and else of its filter
}

// An Attacher is one way of attaching programs: tcx or classic. Either outlives
// the process. Our programs pass on what is not theirs, so running first harms nobody.
type Attacher interface {
	// Find lists the programs of ours on a hook, in the order in which they run.
	Find(h Hook) ([]Found, error)
	// Standing says where p is.
	Standing(h Hook, p Program) (Standing, error)
	// Attach puts p in front, in the place of any program of ours. One of an
	// earlier agent runs until p does.
	Attach(h Hook, p Program) error
	// AttachAhead puts p in front of the oldest program of ours, which stays, and
	// reports whether there is one. If not, it attaches nothing.
	AttachAhead(h Hook, p Program) (bool, error)
	// KeepFirst removes all programs of ours but the one that runs first.
	KeepFirst(h Hook) error
	// Detach removes all programs of ours from the given sides of a link.
	Detach(link int, sides ...Side) error
}

// Best returns tcx if the kernel has it.
func Best() Attacher {
	if useTCX() {
		return TCX{}
	}
	return Classic{}
}

// OtherThan returns the way of attaching that a is not.
func OtherThan(a Attacher) Attacher {
	if a == (TCX{}) {
		return Classic{}
	}
	return TCX{}
}

// FindAll lists our programs on a hook in the order in which they run, however they were attached.
func FindAll(h Hook) ([]Found, error) {
	first, tcxErr := TCX{}.Find(h)
	rest, classicErr := Classic{}.Find(h)
	return append(first, rest...), errors.Join(tcxErr, classicErr)
}

// DetachAll removes our programs from a link, however they were attached.
func DetachAll(link int) error {
	return errors.Join(TCX{}.Detach(link, Ingress, Egress), Classic{}.Detach(link, Ingress, Egress))
}

// LinkGone reports whether an error says that the link does not exist.
func LinkGone(err error) bool { return errors.Is(err, unix.ENODEV) }
