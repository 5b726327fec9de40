package ebpf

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

// classicVariable, if set in the environment, has a kernel with tcx treated as one
// without. It is for tests.
const classicVariable = "BFD_TEST_CLASSIC_TC"

// tcx attaches programs as Linux does from 6.6. They need no qdisc, and run before
// every classic filter. It makes no BPF link, which would end with the process.
//
// The kernel announces no change to a hook, and waits some 10 ms after each.
type tcx struct{}

func useTCX() bool {
	const loopback = 1
	_, err := link.QueryPrograms(link.QueryOptions{Target: loopback, Attach: ingress.attachType})
	return err == nil && os.Getenv(classicVariable) == ""
}

// list returns the programs on a hook in the order in which they run. On a kernel
// without tcx there are none.
func (tcx) list(h hook) ([]ebpf.ProgramID, error) {
	query := link.QueryOptions{Target: h.link, Attach: h.attachType}
	result, err := link.QueryPrograms(query)
	for errors.Is(err, unix.ENOSPC) { // a program came between counting and listing them
		result, err = link.QueryPrograms(query)
	}
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOSYS) || errors.Is(err, ebpf.ErrNotSupported) {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("list the tcx programs of interface %d: %w", h.link, err)
	}
	var ids []ebpf.ProgramID
	for _, p := range result.Programs {
		ids = append(ids, p.ID)
	}
	return ids, nil
}

// An attached program is one of ours, of whatever agent, that was found on a hook.
type attached struct {
	*ebpf.Program
	id    ebpf.ProgramID
	name  string
	first bool
}

// find opens our programs on a hook, which it knows by their names. It needs
// CAP_SYS_ADMIN unless the hook is empty.
func (t tcx) find(h hook) ([]attached, error) {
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
			return nil, fmt.Errorf("read tcx program %d of interface %d: %w", id, h.link, err)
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

func isOurName(name string) bool {
	return strings.HasPrefix(name, pacerProgramPrefix) ||
		slices.Contains([]string{"bfd_receive", "bfd_receive_ip", "bfd_guard"}, name)
}

func closeAttached(all []attached) {
	for _, p := range all {
		_ = p.Close()
	}
}

func (t tcx) standing(h hook, p program) (standing, error) {
	ids, err := t.list(h)
	switch slices.Index(ids, p.id) {
	case -1:
		return absent, err
	case 0:
		return inFront, nil
	}
	return behind, nil
}

func (t tcx) attach(h hook, p program) error {
	old, err := t.find(h)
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

func (tcx) add(h hook, p program, anchor link.Anchor) error {
	err := link.RawAttachProgram(link.RawAttachProgramOptions{
		Target: h.link, Attach: h.attachType, Program: p.Program, Anchor: anchor,
	})
	if err != nil {
		return fmt.Errorf("attach a tcx program to interface %d: %w", h.link, err)
	}
	return nil
}

func (t tcx) attachAhead(h hook, p program) (bool, error) {
	ours, err := t.find(h)
	defer closeAttached(ours)
	if len(ours) == 0 {
		return false, err
	}
	if err := t.remove(h, ours[:len(ours)-1]...); err != nil {
		return true, err
	}
	return true, t.add(h, p, link.Head())
}

func (t tcx) keepFirst(h hook) error {
	ours, err := t.find(h)
	defer closeAttached(ours)
	if len(ours) == 0 {
		return err
	}
	return t.remove(h, ours[1:]...)
}

func (t tcx) detach(index int, sides ...side) error {
	for _, side := range sides {
		h := hook{index, side}
		ours, err := t.find(h)
		err = errors.Join(err, t.remove(h, ours...))
		closeAttached(ours)
		if err != nil && !linkGone(err) {
			return err
		}
	}
	return nil
}

func (tcx) remove(h hook, programs ...attached) error {
	for _, p := range programs {
		options := link.RawDetachProgramOptions{Target: h.link, Attach: h.attachType, Program: p.Program}
		if err := link.RawDetachProgram(options); err != nil && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("remove a tcx program from interface %d: %w", h.link, err)
		}
	}
	return nil
}
