package e2e

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// A pair is two controllers, neither of them started, of one card: the rig's near host.
type pair struct {
	*rig
	first, second, peer daemon
	card                *lab.Process
	address, config     string
}

func newPair(t *testing.T) *pair {
	p := &pair{rig: newRig(t, "software")}
	p.address = "unix:" + p.dir() + "/card.sock"
	p.config = timers + fmt.Sprintf("cards: [{name: pe1, address: %q}]\n", p.address)
	const session = "sessions: [{peer: 192.0.2.2, interface: pe1/eth0}]\n"
	p.first = p.prepare(labtest.Host(t), "software", p.config+session)
	p.second = p.prepare(labtest.Host(t), "software", p.config+session)
	p.peer = p.rig.peer(timers + toNear)
	return p
}

// startCard starts the card, of the same release as an agent.
func (p *pair) startCard(like daemon) {
	cmd := exec.Command(filepath.Join(like.Bin, "bfd-agent"), "linecard", "--hal", p.hal, "--listen", p.address)
	p.card = p.start(p.near, cmd)
	p.awaitOutput(p.card, "ready")
}

func TestAStandbyTakesOver(t *testing.T) {
	p := newPair(t)
	p.startCard(p.first)
	p.first.start().steady(far4)
	p.second.start().explains(far4, "standby")
	p.contains(p.second.ctl("show", "backends"), "standby")
	p.peer.outlast()
	p.first.neverFlapped(far4)

	p.must(p.first.Signal(syscall.SIGSTOP))
	p.second.steady(far4)
	p.peer.neverFlapped("")

	// The standby sees the path fail and leaves, before the first resumes.
	p.must(p.cable.Cut())
	p.second.await(far4, down)
	p.second.reload(p.config + "sessions: [{peer: 192.0.2.2, interface: pe1/eth0, multiplier: 7}]")
	p.second.stop(syscall.SIGUSR2)
	p.must(p.first.Signal(syscall.SIGCONT))
	p.first.awaitThat(far4, "failed", func(s *api.Session) bool {
		return s.GetFailures() == 1 && s.GetVerdict() == api.Verdict_VERDICT_FAILED
	})
	p.must(p.cable.Mend())
	p.first.steady(far4)
}

func TestAChassisIsUpgradedOneBoxAtATime(t *testing.T) {
	t.Parallel()
	t.Run("CleanupBesideAnotherController", func(t *testing.T) {
		fromEachRelease(t, func(t *testing.T, old release) {
			p := newPair(t)
			p.startCard(p.first.of(old))
			p.second.start().steady(far4)
			cleanUp := func() { p.must(p.start(p.first.Host, p.first.upgraded().Command("--cleanup")).Wait()) }
			cleanUp()
			p.second.steady(far4)
			p.peer.neverFlapped("")
			p.second.stop(syscall.SIGKILL)
			cleanUp()
			p.peer.expectShutDown()
		})
	})
	t.Run("AnOldCard", func(t *testing.T) {
		fromEachRelease(t, func(t *testing.T, old release) {
			p := newPair(t)
			p.startCard(p.first.of(old))
			p.first.start().steady(far4)
			downgraded := func() daemon { return p.first.of(old) }
			for _, next := range []func() daemon{p.first.upgraded, p.first.upgraded, downgraded} {
				p.first.stop(syscall.SIGUSR2)
				next().start().steady(far4)
				p.first.neverFlapped(far4)
			}
			p.peer.neverFlapped("")
		})
	})
	// It cannot keep a controller waiting, so two have it in turns.
	t.Run("ACardOfTheFirstRelease", func(t *testing.T) {
		p := newPair(t)
		p.startCard(p.first.ofFirstRelease())
		p.first.upgraded().start().steady(far4)
		p.second.start().steady(far4)
		p.first.explains(far4, "standby")
		p.first.steady(far4)
		p.second.stop(syscall.SIGKILL)
		p.first.steady(far4)
		p.peer.neverFlapped("")
	})
	t.Run("AnOldStandby", func(t *testing.T) {
		fromEachRelease(t, func(t *testing.T, old release) {
			p := newPair(t)
			p.startCard(p.first)
			p.first.start().steady(far4)
			p.second.of(old).start()
			p.awaitOutput(p.second.Process, "its standby")
			p.first.stop(syscall.SIGKILL)
			p.second.steady(far4)
			p.second.neverFlapped(far4)

			p.first.start().explains(far4, "standby")
			p.peer.outlast()
			p.first.explains(far4, "standby")
			p.second.stop(syscall.SIGKILL)
			p.first.steady(far4)
			p.peer.outlast()
			p.peer.neverFlapped("")
		})
	})
}

// joinHost gives the first controller's own host a cable to another peer.
func (p *pair) joinHost() (peer daemon) {
	other := labtest.Host(p)
	labtest.Cable(p, p.first.Host, other, "eth0")
	p.must(p.first.Host.AddAddresses("eth0", near4+"/24"), other.AddAddresses("eth0", far4+"/24"))
	return p.prepare(other, "software", timers+toNear).start()
}

func TestACardAndTheHostHaveOneDiscriminator(t *testing.T) {
	p := newPair(t)
	hostsPeer := p.joinHost()
	const onCard = "{name: card, peer: 192.0.2.2, interface: pe1/eth0}"
	const onHost = "{name: host, peer: 192.0.2.2, interface: eth0}"
	p.config += "dynamic-discriminators: {min: 9000, max: %d}\nsessions: [%s]\n"
	p.startCard(p.first)
	p.must(p.first.Configure(fmt.Sprintf(p.config, 9000, onCard)))
	p.first.start().steady("card")

	// The next controller has only that discriminator to give, while it cannot reach the card.
	p.first.stop(syscall.SIGKILL)
	socket := p.address[len("unix:"):]
	p.run(p.near, "mv "+socket+" "+socket+".away")
	p.must(p.first.Configure(fmt.Sprintf(p.config, 9000, onHost)))
	p.first.start().steady("host")
	p.first.reload(fmt.Sprintf(p.config, 9001, onHost+", "+onCard))
	p.run(p.near, "mv "+socket+".away "+socket)
	p.first.steady("")
	p.first.awaitNote("card", "on the wire is 9000")
	p.first.outlast()
	for _, a := range []daemon{p.first, p.peer, hostsPeer} {
		a.neverFlapped("")
	}
}

func TestASessionMovesFromACardToTheHost(t *testing.T) {
	p := newPair(t)
	hostsPeer := p.joinHost()
	p.startCard(p.first)
	p.first.start().steady(far4)
	p.first.reload(p.config + "sessions: [{peer: 192.0.2.2}]")
	p.peer.expectShutDown()
	hostsPeer.steady(near4)
}
