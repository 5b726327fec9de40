package e2e

import (
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/cmd/internal/speaker"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// These tests are of sequence numbers, across a restart of a process or of a session.

// signedWithBIRD starts a session with meticulous keys and a route, and waits until both are steady.
func (r *rig) signedWithBIRD() (daemon, *speaker.BIRD) {
	r.Helper()
	bird := r.bird(r.far, `debug {events}; interface "eth0" {`+birdTimers+
		` authentication meticulous keyed sha1; password "sesame" {id 1;};}; neighbor 192.0.2.1 dev "eth0";`)
	a := r.agent(timers + toFar + signed + aRoute)
	a.steady("")
	r.awaitStates(bird, 1, "up")
	r.awaitRoute(farPrefix, far4)
	return a, bird
}

func TestTheFirstPacketsOfTheNextAgentAreLost(t *testing.T) {
	r := newRig(t, "software")
	labtest.NeedPrograms(r, "nft")
	a, bird := r.signedWithBIRD()
	before := birdChanges(bird)
	changes := r.monitorRoutes()
	a.stop(syscall.SIGUSR2)
	r.run(r.far, "nft -f "+r.write(r.dir()+"/rules", `table ip loss {
		chain in { type filter hook input priority 0; udp dport 3784 numgen inc mod 1000000 < 15 counter drop; }
	}`))
	a.start()
	r.eventually("the loss", func() bool { return strings.Contains(r.run(r.far, "nft list ruleset"), "packets 15") })
	r.eventually("BIRD to expect our packets at their own pace again", func() bool {
		out, err := bird.Sessions()
		return err == nil && strings.Contains(out, " 0.600")
	})
	a.outlast()
	a.neverFlapped("")
	r.expectNoChange(changes)
	if birdChanges(bird) != before {
		t.Errorf("BIRD noticed:\n%s", bird.Output())
	}
}

func TestASignedSessionThatStartsAfreshKeepsItsRoute(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		a, _ := r.signedWithBIRD()
		changes := r.monitorRoutes()
		a.reload(timers + signed + aRoute + "sessions: [{peer: 192.0.2.2, interface: eth0, local-discriminator: 7}]")
		a.steady("")
		r.expectNoChange(changes)
	})
}

func TestBothEndsAreUpgradedTogether(t *testing.T) {
	t.Parallel()
	for name, keys := range map[string]string{"plain": "", "signed": signed} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "ebpf")
			a := r.prepare(r.near, "software", timers+toFar+keys).start()
			peer := r.prepare(r.far, "ebpf", timers+toNear+keys).start()
			a.steady("")
			peer.steady("")
			a.stop(syscall.SIGUSR2)
			peer.stop(syscall.SIGUSR2)
			a.start().awaitUsable()
			time.Sleep(3 * time.Second) // for which the kernel at the far end answers no Poll
			peer.start().awaitUsable()
			peer.awaitThat("", "back at its own pace", func(s *api.Session) bool {
				return s.GetProtocol().GetDetectionTime().AsDuration() == detection
			})
			a.outlast()
			a.neverFlapped("")
			peer.neverFlapped("")
		})
	}
}
