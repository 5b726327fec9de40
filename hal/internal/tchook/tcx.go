package tchook

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// ClassicVariable names an environment variable that has a kernel with tcx treated as one
// without. It is for tests.
const ClassicVariable = "BFD_TEST_CLASSIC_TC"

// TCX attaches programs as Linux does from 6.6. They need no qdisc, and run before
// every classic filter. It makes no BPF link, which would end with the process.
//
// The kernel announces no change to a hook, and waits some 10 ms after each.
type TCX struct{}

func useTCX() bool {
	const loopback = 1
	_, err := link.QueryPrograms(link.QueryOptions{Target: loopback, Attach: Ingress.attachType})
	return err == nil && os.Getenv(ClassicVariable) == ""
}

// list returns the programs on a hook in the order in which they run. On a kernel
// without tcx there are none.
func (TCX) list(h Hook) ([]ebpf.ProgramID, error) {
	query := link.QueryOptions{Target: h.Link, Attach: h.attachType}
	result, err := link.QueryPrograms(query)
	for errors.Is(err, unix.ENOSPC) { // a program came between counting and listing them
		result, err = link.QueryPrograms(query)
	}
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOSYS) || errors.Is(err, ebpf.ErrNotSupported) {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("list the tcx programs of interface %d: %w", h.Link, err)
	}
	var ids []ebpf.ProgramID
	for _, p := range result.Programs {
		ids = append(ids, p.ID)
	}
	return ids, nil
}

// Find implements Attacher.
func (t TCX) Find(h Hook) (all []Found, err error) {
	ours, err := t.open(h)
	closeAttached(ours)
	for _, p := range ours {
		all = append(all, Found{ID: p.id, Name: p.name})
	}
	return all, err
}

// An attached program is one of ours, of whatever agent, that was found on a hook.
type attached struct {
	*ebpf.Program
	id    ebpf.ProgramID
	name  string
	first bool
}

// open opens our programs on a hook, which it knows by their names. It needs
// CAP_SYS_ADMIN unless the hook is empty.
func (t TCX) open(h Hook) ([]attached, error) {
	ids, err := t.list(h)
	if err != nil {
		return nil, err
	}
	var ours []attached
	for i, id := range ids {
		p, name, err := openProgram(id)
		switch {
		case errors.Is(err, os.ErrNotExist): // it has just gone
		case err != nil:
			closeAttached(ours)
			return nil, fmt.Errorf("read tcx program %d of interface %d: %w", id, h.Link, err)
		case isOurName(name):
			ours = append(ours, attached{Program: p, id: id, name: name, first: i == 0})
		default:
			_ = p.Close() // it was only looked at
		}
	}
	return ours, nil
}

func openProgram(id ebpf.ProgramID) (p *ebpf.Program, name string, err error) {
	p, err = ebpf.NewProgramFromID(id)
	if err != nil {
		return nil, "", err
	}
	info, err := p.Info()
	if err != nil {
		return nil, "", errors.Join(err, p.Close())
	}
	return p, info.Name, nil
}

// PacerPrefix starts the name of the pacer's program, of whatever version.
const PacerPrefix = "bfd_pace_v"

func isOurName(name string) bool {
	return strings.HasPrefix(name, PacerPrefix) ||
		slices.Contains([]string{"bfd_receive", "bfd_receive_ip", "bfd_guard"}, name)
}

func closeAttached(all []attached) {
	for _, p := range all {
		_ = p.Close()
	}
}

// Standing implements Attacher.
func (t TCX) Standing(h Hook, p Program) (Standing, error) {
	ids, err := t.list(h)
	switch slices.Index(ids, p.id) {
	case -1:
		return Absent, err
	case 0:
		return InFront, nil
	}
	return Behind, nil
}

// Attach implements Attacher.
func (t TCX) Attach(h Hook, p Program) error {
	old, err := t.open(h)
	if err != nil {
		return err
	}
	defer closeAttached(old)
	anchor := link.Head()
	var surplus []attached
	for _, o := range old {
		switch {
		case o.id == p.id:
			// A hook takes a program only once, so moving it leaves a gap.
			if err := t.remove(h, o); err != nil {
				return err
			}
		case o.first:
			anchor = link.ReplaceProgram(o.Program)
		default:
			surplus = append(surplus, o)
		}
	}
	if err := t.add(h, p, anchor); err != nil {
		return err
	}
	return t.remove(h, surplus...)
}

func (TCX) add(h Hook, p Program, anchor link.Anchor) error {
	err := link.RawAttachProgram(link.RawAttachProgramOptions{
		Target: h.Link, Attach: h.attachType, Program: p.Program, Anchor: anchor,
	})
	if err != nil {
		return fmt.Errorf("attach a tcx program to interface %d: %w", h.Link, err)
	}
	return nil
}

// AttachAhead implements Attacher.
func (t TCX) AttachAhead(h Hook, p Program) (bool, error) {
	ours, err := t.open(h)
	defer closeAttached(ours)
	if len(ours) == 0 {
		return false, err
	}
	if err := t.remove(h, ours[:len(ours)-1]...); err != nil {
		return true, err
	}
	return true, t.add(h, p, link.Head())
}

// KeepFirst implements Attacher.
func (t TCX) KeepFirst(h Hook) error {
	ours, err := t.open(h)
	defer closeAttached(ours)
	if len(ours) == 0 {
		return err
	}
	return t.remove(h, ours[1:]...)
}

// Detach implements Attacher.
func (t TCX) Detach(index int, sides ...Side) error {
	for _, side := range sides {
		h := Hook{index, side}
		ours, err := t.open(h)
		err = errors.Join(err, t.remove(h, ours...))
		closeAttached(ours)
		if err != nil && !LinkGone(err) {
			return err
		}
	}
	return nil
}

func (TCX) remove(h Hook, programs ...attached) error {
	for _, p := range programs {
		options := link.RawDetachProgramOptions{Target: h.Link, Attach: h.attachType, Program: p.Program}
		if err := link.RawDetachProgram(options); err != nil && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("remove a tcx program from interface %d: %w", h.Link, err)
		}
	}
	return nil
}
