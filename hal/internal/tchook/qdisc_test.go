package tchook

import (
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"

	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// A qdiscRig has a link, and the things that come to its qdisc and go.
type qdiscRig struct {
	*testing.T
	host  *lab.Host
	steps map[string]func() error
}

func newQdiscRig(t *testing.T) qdiscRig {
	labtest.NeedRoot(t)
	host := labtest.Self(t)
	labtest.Must(t, lab.Join(host, "eth0", labtest.Host(t), "eth0"))
	link, err := netlink.LinkByName("eth0")
	labtest.Must(t, err)
	index := link.Attrs().Index
	nothing, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, -1), asm.Return()},
	})
	labtest.Must(t, err)
	t.Cleanup(func() { _ = nothing.Close() })
	p, err := NewProgram(nothing, filterName, ModestPriority)
	labtest.Must(t, err)

	run := func(line string) func() error {
		return func() error {
			_, err := host.Run(line)
			return err
		}
	}
	addQdisc := func() error {
		_, err := platform.AddClsact(index)
		return err
	}
	const u32 = " u32 match u32 0 0 classid 1"
	return qdiscRig{T: t, host: host, steps: map[string]func() error{
		"attach":       func() error { return Classic{}.Attach(Hook{index, Ingress}, p) },
		"detach":       func() error { return Classic{}.Detach(index, Ingress, Egress) },
		"undivert":     func() error { return platform.Undivert(index) },
		"our-qdisc":    addQdisc,
		"their-qdisc":  run("tc qdisc add dev eth0 clsact"),
		"divert":       run("tc filter add dev eth0 egress prio 49105" + u32), // as platform.Steer does
		"old-divert":   run("tc filter add dev eth0 egress prio 49106" + u32),
		"their-filter": run("tc filter add dev eth0 egress prio 7" + u32),
		"they-leave":   run("tc filter del dev eth0 egress prio 7"),
	}}
}

func TestTheLastToLeaveRemovesOurQdisc(t *testing.T) {
	for steps, stays := range map[string]bool{
		"attach detach":                                  false,
		"attach divert detach":                           true,
		"attach divert detach undivert":                  false,
		"attach divert detach attach undivert detach":    false,
		"our-qdisc divert attach undivert detach":        false,
		"our-qdisc undivert":                             false,
		"their-qdisc old-divert attach undivert detach":  false,
		"their-qdisc attach divert detach undivert":      true,
		"attach their-filter detach":                     true,
		"attach their-filter they-leave detach":          false,
		"attach their-filter detach they-leave undivert": true,
	} {
		t.Run(steps, func(t *testing.T) {
			r := newQdiscRig(t)
			for step := range strings.FieldsSeq(steps) {
				labtest.Must(t, r.steps[step]())
			}
			if qdiscs := labtest.Run(t, r.host, "tc qdisc"); strings.Contains(qdiscs, "clsact") != stays {
				t.Errorf("the qdiscs are:\n%s", qdiscs)
			}
		})
	}
}
