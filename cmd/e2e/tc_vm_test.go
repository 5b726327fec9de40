//go:build vm

package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/api"
)

// slowPair is pair for an emulated processor.
func (r *rig) slowPair(near, far string) (a, peer daemon) {
	r.Helper()
	a = r.agent(slowTimers + near)
	peer = r.peer(slowTimers + far)
	a.steady("")
	peer.steady("")
	return a, peer
}

// outlastSlowly waits for more than the detection time of slowTimers.
func (a daemon) outlastSlowly() {
	a.r.Helper()
	a.outlast()
	a.outlast()
}

// Linux 6.1 has no tcx, so here the agent picks classic filters by itself.
func TestOtherFiltersInVM(t *testing.T) {
	r := newRig(t, "ebpf")
	a, peer := r.slowPair(toFar, toNear)
	r.shape("eth0", "ffff:fff2", 1)
	a.awaitBypassed(true)
	a.outlastSlowly()
	r.run(r.near, "tc filter del dev eth0 ingress prio 1")
	a.awaitBypassed(false)
	for _, name := range []string{"eth0", "bfd-pacer1"} {
		r.acceptAll(name)
		r.awaitFront(name)
	}
	a.stop(syscall.SIGKILL)
	peer.outlastSlowly()
	a.start().steady("")
	a.neverFlapped("")
	peer.neverFlapped("")
	a.stop(syscall.SIGTERM)
	r.run(r.near, "tc qdisc del dev eth0 clsact") // which the neighbour still used
	r.expectClean(r.near)
}

func TestOnlyTheSessionsVRFCountsInVM(t *testing.T) {
	r := newRig(t, "ebpf")
	use := r.addSecondDoor("door")
	r.run(r.near, "ip link add red up type vrf table 10", "ip link set eth0 master red", "ip link set door master red")
	// The default VRF has the same address on a VLAN, and a session that gets it the receive program.
	r.run(r.near, "ip link add link eth0 name eth0.7 up type vlan id 7", "ip addr add 192.0.2.1/24 dev eth0.7")
	r.run(r.far, "ip link add link eth0 name eth0.7 up type vlan id 7")
	a, peer := r.slowPair(toFar, toNear)
	s := a.session(far4)
	a.ctl("add", "192.0.2.9", "--interface", "eth0.7")
	r.awaitFront("eth0.7")
	sendDownByVLAN := func() {
		r.run(r.far, "ip route add 192.0.2.1/32 dev eth0.7", fmt.Sprintf(
			"ip neigh replace 192.0.2.1 lladdr %s dev eth0.7", r.device(r.near, "eth0.7").Attrs().HardwareAddr))
		r.sendFromFar(near4+":3784", 255, downPacket(s))
		r.run(r.far, "ip route del 192.0.2.1/32 dev eth0.7")
	}
	sendDownByVLAN()
	peer.outlast()
	a.neverFlapped(far4)
	a.ctl("delete", "192.0.2.9")
	r.eventually("the other session to go", func() bool { return len(a.sessions("")) == 1 })

	// The safety net has sockets in the VRF.
	r.shape("eth0", "ffff:fff2", 1)
	a.awaitBypassed(true)
	a.outlastSlowly()
	r.run(r.near, "tc filter del dev eth0 ingress prio 1")

	r.awaitFront("door")
	a.stop(syscall.SIGKILL)
	use()
	peer.outlastSlowly()
	peer.neverFlapped("")

	// The packet that did not count does once its interface is in the VRF.
	r.run(r.near, "ip addr flush dev eth0.7", "ip link set eth0.7 master red")
	a.start().steady("")
	a.outlast()
	a.neverFlapped("")
	sendDownByVLAN()
	a.awaitThat("", "told Down", func(s *api.Session) bool { return s.GetFailures() == 1 })
}

func TestMicroBFDKeepsToItsMemberAndHasASafetyNetInVM(t *testing.T) {
	l := newLAG(newRig(t, "ebpf"), "bond", "active-backup")
	const config = "interfaces: [{name: lag0, micro-bfd: true}]\n" +
		"sessions: [{peer: 10.0.0.%d, interface: lag0}, {peer: 'fd00::%[1]d', interface: lag0}]"
	a, peer := l.slowPair(fmt.Sprintf(config, 2), fmt.Sprintf(config, 1))
	l.awaitMembers(a, 4, "")

	// A packet that names a session of m1 arrives by m0, the active member.
	for _, s := range a.sessions("10.0.0.2") {
		if s.GetMember() == "m1" {
			l.sendFromFar("10.0.0.1:6784", 255, downPacket(s))
		}
	}
	a.awaitThat("10.0.0.2", "counting a drop on m0", func(s *api.Session) bool {
		return s.GetMember() != "m0" || s.GetCounters().GetDropped() > 0
	})

	l.shape("m1", "ffff:fff2", 1) // the member that stands by
	a.awaitThat("", "bypassed on m1 alone", func(s *api.Session) bool {
		return strings.Contains(s.GetHalReason(), bypassed) == (s.GetMember() == "m1")
	})
	a.outlastSlowly()
	a.neverFlapped("")
	peer.neverFlapped("")
}
