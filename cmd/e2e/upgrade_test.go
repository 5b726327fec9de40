package e2e

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
)

// These tests go between earlier releases and this one. The maps of the first have another layout.

// manySessions gives the near host count addresses, and returns both ends' sessions on them.
func (r *rig) manySessions(count int) (ours, theirs string) {
	ours = "sessions:\n"
	theirs = "sessions:\n"
	var addresses []string
	for i := range count {
		address := fmt.Sprintf("192.0.2.%d", 10+i)
		addresses = append(addresses, address+"/24")
		ours += fmt.Sprintf("  - {peer: 192.0.2.2, local: %s, interface: eth0}\n", address)
		theirs += fmt.Sprintf("  - {peer: %s, interface: eth0}\n", address)
	}
	r.must(r.near.AddAddresses("eth0", addresses...))
	return ours, theirs
}

// expectSameSessions checks that sessions go on from what they were.
func (a daemon) expectSameSessions(before []*api.Session) {
	a.r.Helper()
	now := a.sessions("")
	for _, was := range before {
		if !slices.ContainsFunc(now, func(s *api.Session) bool {
			return s.GetLocal() == was.GetLocal() && s.GetLocalDiscriminator() == was.GetLocalDiscriminator() &&
				s.GetSince().AsTime().Equal(was.GetSince().AsTime()) &&
				s.GetCounters().GetSent() > was.GetCounters().GetSent() &&
				s.GetCounters().GetReceived() > was.GetCounters().GetReceived()
		}) {
			a.r.Fatalf("this session did not go on: %v", was)
		}
	}
}

func TestAnUpgradeFlapsNothing(t *testing.T) {
	fromEachRelease(t, func(t *testing.T, old release) {
		attachingBothWays(t, func(r *rig, _ string) {
			ours, theirs := r.manySessions(200)
			a := r.prepare(r.near, "ebpf", timers+ours).of(old).start()
			peer := r.prepare(r.far, "ebpf", timers+theirs).start()
			a.steady("")
			peer.steady("")
			a.outlast()
			before := a.sessions("")
			programs := append(r.ingress(r.near, "eth0"), r.ingress(r.near, "bfd-pacer1")...)
			a.stop(syscall.SIGUSR2)

			a.upgraded().start().steady("")
			a.expectSameSessions(before)
			for _, program := range programs {
				r.awaitUnloaded(program.id)
			}
			expectOffloaded(a, peer)
			r.must(r.cable.Cut())
			a.await("", down)
			a.stop(syscall.SIGTERM)
			r.expectClean(r.near)
		})
	})
}

func TestAnUpgradeMayDieAtAnyStep(t *testing.T) {
	attachingBothWays(t, func(r *rig, _ string) {
		a := r.prepare(r.near, "ebpf", "").ofFirstRelease()
		peer := r.pairOfEveryKind(a)
		before := a.sessions("")
		a.stop(syscall.SIGKILL)
		a = a.upgraded()
		for _, step := range []string{"share", "copy", "switch", "tidy"} {
			cmd := a.Command()
			cmd.Env = append(cmd.Env, "BFD_TEST_INTERRUPT_UPGRADE="+step)
			p := r.start(r.near, cmd)
			if err := p.Wait(); err == nil || !strings.Contains(p.Output(), "is set to "+step) {
				r.Fatalf("the upgrade was not interrupted before %s: %s", step, p.Output())
			}
			peer.outlast()
			peer.neverFlapped("")
		}
		a.start().steady("")
		a.expectSameSessions(before)
		r.eventually("one program to be left", func() bool { return len(r.ingress(r.near, "eth0")) == 1 })
		expectOffloaded(a, peer)
	})
}

func TestAnUpgradeKeepsAFailureThatNoAgentHasSeen(t *testing.T) {
	fromEachRelease(t, func(t *testing.T, old release) {
		r := newRig(t, "ebpf")
		a := r.prepare(r.near, "ebpf", timers+toFar).of(old).start()
		peer := r.peer(timers + toNear)
		a.steady("")
		peer.steady("")
		a.stop(syscall.SIGKILL)
		cut := time.Now()
		r.must(r.cable.Cut())
		peer.await("", down)
		time.Sleep(detection)
		r.must(r.cable.Mend())
		peer.await("", api.State_STATE_INIT)
		restart := time.Now()
		s := a.upgraded().start().steady("")
		if at := s.GetLastFailure().AsTime(); s.GetFailures() != 1 || at.Before(cut) || at.After(restart) {
			t.Errorf("cut at %v and upgraded at %v, the session is %v", cut, restart, s)
		}
	})
}

func TestADowngradeStartsSessionsAgain(t *testing.T) {
	attachingBothWays(t, func(r *rig, _ string) {
		a, peer := r.pair("", "--frr-dplane", "unix:"+r.dir()+"/absent")
		a.stop(syscall.SIGUSR2)
		a.ofFirstRelease().start().steady("")
		r.awaitOutput(a.Process, "cannot adopt the sessions in the kernel")
		ups := peer.steady("").GetUps()

		// What the first release could not remove harms neither it nor the next upgrade.
		a.outlast()
		a.stop(syscall.SIGUSR2)
		a.upgraded().start().steady("")
		peer.outlast()
		if s := peer.session(""); s.GetUps() != ups || s.GetState() != up {
			r.Errorf("the peer has %v", s)
		}
		a.stop(syscall.SIGTERM)
		r.expectClean(r.near)
	})
}

func TestSoftwareSessionsPassToAndFromTheLastRelease(t *testing.T) {
	r := newRig(t, "software")
	all, err := releases()
	r.must(err)
	last := all[len(all)-1]
	a := r.prepare(r.near, "software", timers+toFar+signed+aRoute).of(last).start()
	peer := r.peer(timers + toNear + signed)
	a.steady("")
	r.awaitRoute("203.0.113.0/24", far4)
	changes := r.monitorRoutes()
	for _, next := range []func() daemon{a.upgraded, func() daemon { return a.of(last) }} {
		before := a.sessions("")
		a.stop(syscall.SIGUSR2)
		next().start().expectCarriedOn(before)
	}
	peer.neverFlapped("")
	r.expectNoChange(changes)
}
