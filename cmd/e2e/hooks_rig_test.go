package e2e

import (
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// classicTC, in an agent's environment, has it attach as on a kernel without tcx.
const classicTC = "BFD_TEST_CLASSIC_TC=1"

// hasTCX reports whether the kernel has tcx, and we may use it.
func hasTCX() bool {
	_, err := link.QueryPrograms(link.QueryOptions{Target: 1, Attach: ebpf.AttachTCXIngress})
	return err == nil
}

// newRigAttaching returns a rig whose ebpf agents attach by "tcx" or by "classic" filters.
func newRigAttaching(t *testing.T, way string) *rig {
	t.Helper()
	r := newRig(t, "ebpf")
	if way == "classic" {
		r.env = []string{classicTC}
	} else {
		r.needTCX()
	}
	return r
}

func (r *rig) needTCX() {
	r.Helper()
	if !hasTCX() {
		labtest.Skip(r, "this test needs tcx, which came with Linux 6.6")
	}
}

func attachingBothWays(t *testing.T, test func(r *rig, way string)) {
	t.Parallel()
	for _, way := range []string{"tcx", "classic"} {
		t.Run(way, func(t *testing.T) { test(newRigAttaching(t, way), way) })
	}
}

// A hooked program is one that runs on an interface.
type hooked struct {
	id   ebpf.ProgramID
	name string // of the program on tcx, or else of its filter
}

func (h hooked) ours() bool { return strings.HasPrefix(h.name, "bfd") }

// tcxPrograms lists one tcx hook in order.
func (r *rig) tcxPrograms(host *lab.Host, index int, side ebpf.AttachType) (all []hooked) {
	r.Helper()
	if !hasTCX() {
		return nil
	}
	var result *link.QueryResult
	r.must(host.Do(func() (err error) {
		query := link.QueryOptions{Target: index, Attach: side}
		result, err = link.QueryPrograms(query)
		for errors.Is(err, unix.ENOSPC) { // a program came between counting and listing them
			result, err = link.QueryPrograms(query)
		}
		return err
	}))
	for _, attached := range result.Programs {
		p, err := ebpf.NewProgramFromID(attached.ID)
		if errors.Is(err, os.ErrNotExist) {
			continue
		}
		r.must(err)
		info, err := p.Info()
		r.must(err, p.Close())
		all = append(all, hooked{attached.ID, info.Name})
	}
	return all
}

// classicFilters lists one classic hook in order. Filters of other kinds than bpf have their kind as name.
func (r *rig) classicFilters(host *lab.Host, device netlink.Link, side uint32) (all []hooked) {
	r.Helper()
	filters, err := host.Netlink.FilterList(device, side)
	r.must(err)
	for _, filter := range filters {
		if f, ok := filter.(*netlink.BpfFilter); ok {
			all = append(all, hooked{ebpf.ProgramID(f.Id), f.Name})
		} else {
			all = append(all, hooked{name: filter.Type()})
		}
	}
	return all
}

func (r *rig) device(host *lab.Host, name string) netlink.Link {
	r.Helper()
	device, err := host.Netlink.LinkByName(name)
	r.must(err)
	return device
}

// ingress lists all that runs on what arrives by an interface, in order.
func (r *rig) ingress(host *lab.Host, name string) []hooked {
	r.Helper()
	device := r.device(host, name)
	return slices.Concat(r.tcxPrograms(host, device.Attrs().Index, ebpf.AttachTCXIngress),
		r.classicFilters(host, device, netlink.HANDLE_MIN_INGRESS))
}

// awaitFront waits until the agent's program is the first on an interface.
func (r *rig) awaitFront(name string) {
	r.Helper()
	r.eventually("our program to be first on "+name, func() bool {
		return slices.IndexFunc(r.ingress(r.near, name), hooked.ours) == 0
	})
}

// ourPrograms returns the agent's tcx programs and classic filters, on all interfaces.
// It leaves out the pacer's filter where a tcx program is ahead of that.
func (r *rig) ourPrograms(host *lab.Host) (tcx, classic []hooked) {
	r.Helper()
	devices, err := host.Netlink.LinkList()
	r.must(err)
	for _, device := range devices {
		tcx = append(tcx, r.tcxPrograms(host, device.Attrs().Index, ebpf.AttachTCXIngress)...)
		tcx = append(tcx, r.tcxPrograms(host, device.Attrs().Index, ebpf.AttachTCXEgress)...)
		if device.Attrs().Name == "bfd-pacer1" && len(r.ingress(host, "bfd-pacer1")) > 1 {
			continue
		}
		classic = append(classic, r.classicFilters(host, device, netlink.HANDLE_MIN_INGRESS)...)
		classic = append(classic, r.classicFilters(host, device, netlink.HANDLE_MIN_EGRESS)...)
	}
	foreign := func(h hooked) bool { return !h.ours() }
	return slices.DeleteFunc(tcx, foreign), slices.DeleteFunc(classic, foreign)
}

// The verdicts of a tcx program.
const (
	tcxNext = -1
	tcxPass = 0
	tcxDrop = 2
)

// attachInFront puts a program that gives every packet one verdict at the head of
// an interface's tcx hook, and returns the function that removes it.
func (r *rig) attachInFront(name string, verdict int32) (remove func()) {
	r.Helper()
	p, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Name: "neighbour", Type: ebpf.SchedCLS,
		Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, verdict), asm.Return()},
	})
	r.must(err)
	r.Cleanup(func() { _ = p.Close() })
	index := r.device(r.near, name).Attrs().Index
	r.must(r.near.Do(func() error {
		return link.RawAttachProgram(link.RawAttachProgramOptions{
			Target: index, Program: p, Attach: ebpf.AttachTCXIngress, Anchor: link.Head(),
		})
	}))
	return func() { r.detachTCX(index, p) }
}

func (r *rig) detachTCX(index int, p *ebpf.Program) {
	r.Helper()
	r.must(r.near.Do(func() error {
		return link.RawDetachProgram(link.RawDetachProgramOptions{
			Target: index, Program: p, Attach: ebpf.AttachTCXIngress,
		})
	}))
}

// detachOurs removes the agent's tcx program from an interface.
func (r *rig) detachOurs(name string) {
	r.Helper()
	p, err := ebpf.NewProgramFromID(r.ingress(r.near, name)[0].id)
	r.must(err)
	r.detachTCX(r.device(r.near, name).Attrs().Index, p)
	r.must(p.Close())
}
