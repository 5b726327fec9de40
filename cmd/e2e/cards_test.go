package e2e

import (
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/hal/remote"
	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// A chassis has the rig's near host as card pe1, which the controller reaches over
// TLS, and a second card pe2 on a Unix socket. The far host is the peer of both.
type chassis struct {
	*rig
	controller, peer daemon
	control          *lab.Cable
	hosts            [2]*lab.Host
	flags            [2][]string
	cards            [2]*lab.Process
	config           string
}

func newChassis(r *rig) *chassis {
	c := &chassis{rig: r, hosts: [2]*lab.Host{r.near, labtest.Host(r)}}
	supervisor := labtest.Host(r)
	dir := r.dir()
	c.control = labtest.Cable(r, supervisor, r.near, "ctl")
	labtest.Cable(r, c.hosts[1], r.far, "eth1")
	r.must(supervisor.AddAddresses("ctl", "10.0.0.1/24"), r.near.AddAddresses("ctl", "10.0.0.2/24"),
		c.hosts[1].AddAddresses("eth1", "192.0.3.1/24"), r.far.AddAddresses("eth1", "192.0.3.2/24"))
	labtest.Certificates(r, dir, "10.0.0.2", "controller")
	c.flags = [2][]string{
		{
			"--listen", "10.0.0.2:9341", "--ca", dir + "/ca.crt",
			"--certificate", dir + "/10.0.0.2.crt", "--key", dir + "/10.0.0.2.key",
		},
		{"--listen", "unix:" + dir + "/pe2.sock"},
	}
	c.config = timers + fmt.Sprintf(`cards:
  - {name: pe1, address: "10.0.0.2:9341", ca: %s/ca.crt, certificate: %[1]s/controller.crt, key: %[1]s/controller.key}
  - {name: pe2, address: "unix:%[1]s/pe2.sock"}
sessions:
  - {peer: 192.0.2.2, interface: pe1/eth0}
  - {peer: 192.0.3.2, interface: pe2/eth1}
`, dir)
	c.controller = r.prepare(supervisor, "software", c.config)
	c.startCard(0)
	c.startCard(1)
	c.peer = r.peer(timers + "sessions: [{peer: 192.0.2.1}, {peer: 192.0.3.1}]")
	c.controller.start().steady("")
	c.peer.steady("")
	return c
}

func (c *chassis) startCard(i int) {
	cmd := exec.Command(filepath.Join(os.Getenv(binVariable), "bfd-agent"), "linecard", "--hal", c.hal)
	cmd.Args = append(cmd.Args, "--state-dir", c.controller.Dir+"/cards")
	cmd.Args = append(cmd.Args, c.flags[i]...)
	cmd.Env = c.controller.Env
	c.cards[i] = c.start(c.hosts[i], cmd)
	c.awaitOutput(c.cards[i], "ready")
}

func (c *chassis) awaitStale(peer string) {
	c.Helper()
	c.controller.awaitThat(peer, "stale", func(s *api.Session) bool { return s.GetStale() && s.GetState() != up })
}

func TestCardsOutliveTheirController(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		c := newChassis(r)
		if s := c.controller.session(far4); s.GetHal() != "pe1/"+r.hal {
			r.Errorf("the session is %v", s)
		}
		c.controller.stop(syscall.SIGKILL)
		c.peer.outlast()
		c.controller.start().steady("")

		r.must(c.control.Cut())
		c.awaitStale(far4)
		r.contains(c.controller.ctl("show", "backends"), "card/pe1  1", "out of reach")
		// This controller finds the card's session only once the link is back.
		c.controller.stop(syscall.SIGUSR2)
		c.controller.start()
		c.awaitStale(far4)
		r.must(c.control.Mend())
		c.controller.steady("")
		c.controller.neverFlapped("")
		c.peer.neverFlapped("")

		c.controller.stop(syscall.SIGTERM)
		c.peer.expectShutDown()
	})
}

func TestACardStaysTruthfulAlone(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		c := newChassis(r)
		r.must(c.control.Cut())
		c.awaitStale(far4)
		r.must(r.cable.Cut())
		c.peer.await(near4, down)
		r.must(r.cable.Mend())
		c.peer.await(near4, api.State_STATE_INIT)
		r.must(c.control.Mend())
		s := c.controller.steady(far4)
		if s.GetFailures() != 1 {
			r.Errorf("the failure was not reported: %v", s)
		}
		c.controller.neverFlapped("192.0.3.2")
	})
}

func TestACardDies(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		c := newChassis(r)
		c.cards[1].Kill()
		c.awaitStale("192.0.3.2")
		if r.hal == "software" {
			c.peer.await("192.0.3.1", down)
		}
		c.startCard(1)
		c.controller.steady("")
		c.controller.neverFlapped(far4)
		if r.hal == "ebpf" {
			c.controller.outlast()
			c.peer.neverFlapped("")
		}
	})
}

// startLoneCard makes the near host a card with no controller, and returns its address.
func (r *rig) startLoneCard() string {
	address := "unix:" + r.dir() + "/card.sock"
	card := exec.Command(os.Getenv(binVariable)+"/bfd-agent", "linecard", "--hal", r.hal, "--listen", address)
	r.awaitOutput(r.start(r.near, card), "ready")
	return address
}

func TestACardPassesTheConformanceSuite(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		suite := r.start(r.far, exec.Command(os.Getenv(binVariable)+"/bfd-lab", "conformance", r.startLoneCard(),
			"--interface", "eth0", "--near", near4, "--far", far4))
		r.must(suite.Wait())
		r.contains(suite.Output(), "--- PASS: Conformance/ExpiresAndLatches")
	})
}

func TestACardLeavesTheConfiguration(t *testing.T) {
	c := newChassis(newRig(t, "software"))
	request := c.start(c.near, c.controller.Ctl("request", "192.0.3.2", "--interface", "pe2/eth1"))
	c.awaitOutput(request, "usable")
	c.controller.reload(regexp.MustCompile(`.*pe2.*\n`).ReplaceAllString(c.config, ""))
	c.awaitOutput(request, "failed")
	c.controller.explains("192.0.3.2", "card pe2 has left the configuration")
	c.controller.reload(c.config)
	c.controller.steady("")
	c.controller.neverFlapped(far4)
}

func TestACardRefusesAStranger(t *testing.T) {
	r := newRig(t, "software")
	c := newChassis(r)
	other := r.dir()
	labtest.Certificates(r, other, "controller")
	c.controller.stop(syscall.SIGUSR2)
	own := filepath.Dir(c.flags[0][3])
	r.must(c.controller.Configure(strings.ReplaceAll(c.config, own+"/controller", other+"/controller")))
	c.controller.start().steady("192.0.3.2")
	c.awaitStale(far4)
	c.controller.reload(c.config)
	c.controller.steady("")
	c.peer.neverFlapped("")
}

func TestAHungCardDelaysNobody(t *testing.T) {
	const healthy = "192.0.3.2"
	r := newRig(t, "software")
	c := newChassis(r)
	gnmi := r.gnmi(insecure.NewCredentials(), "unix", c.controller.Socket())
	r.must(c.cards[0].Signal(syscall.SIGSTOP))

	// A hung card goes stale after two or three seconds. Readers who waited a
	// second for it each time would not start a third round before then.
	rounds := 0
	for ; rounds < 5 && !c.controller.session(far4).GetStale(); rounds++ {
		_, err := gnmi.Get(t.Context(), &gpb.GetRequest{Encoding: gpb.Encoding_JSON_IETF})
		r.must(err)
	}
	if rounds < 3 {
		t.Errorf("only %d rounds of reading were answered while the card hung", rounds)
	}

	before := c.controller.session(healthy).GetCounters().GetReceived()
	c.controller.awaitThat(healthy, "counting", func(s *api.Session) bool {
		return s.GetCounters().GetReceived() > before
	})
	c.peer.ctl("shutdown", "192.0.3.1")
	c.controller.await(healthy, down)
	c.awaitStale(far4)
	r.contains(c.controller.ctl("show", "sessions"), far4, healthy)

	r.must(c.cards[0].Signal(syscall.SIGCONT))
	c.controller.steady(far4)
}

// suiteRig returns the rig's link as the conformance suite wants it.
func (r *rig) suiteRig(h hal.HAL, iface string) haltest.Rig {
	return haltest.Rig{
		HAL: h, Interface: iface, Enter: r.far.Do,
		Near: netip.MustParseAddr(near4), Far: netip.MustParseAddr(far4),
	}
}

func TestACardPassesTheAdoptionSuite(t *testing.T) {
	t.Parallel()
	haltest.RunAdopter(t, func(t *testing.T) (haltest.Rig, func() hal.HAL) {
		r := newRig(t, "software")
		addCard, err := remote.PrepareCards([]remote.Card{{Name: "pe1", Address: r.startLoneCard()}})
		r.must(err)
		open := func() hal.HAL {
			chassis := remote.NewChassis(nil, slog.New(slog.DiscardHandler))
			addCard(chassis)
			r.eventually("the card to attach", func() bool { return chassis.Usage()[0].Problem == "" })
			return chassis
		}
		return r.suiteRig(open(), "pe1/eth0"), open
	})
}

func TestADeadControllersCardsAreCleanedUp(t *testing.T) {
	c := newChassis(newRig(t, "software"))
	c.controller.stop(syscall.SIGKILL)
	c.must(c.control.Cut())
	cleanup := c.start(c.controller.Host, c.controller.Command("--cleanup"))
	if cleanup.Wait() == nil {
		t.Error("--cleanup succeeds, though a card is out of reach")
	}
	c.contains(cleanup.Output(), "card pe1 at 10.0.0.2:9341 may still run sessions")
	c.peer.neverFlapped(near4)

	// The next agent has no cards in its file, and yet knows of this one.
	c.must(c.controller.Configure(timers))
	c.controller.start()
	c.eventually("the debt to show", func() bool {
		return strings.Contains(c.controller.ctl("status"), "the former card pe1 at 10.0.0.2:9341 is owed an AdminDown")
	})
	c.controller.stop(syscall.SIGKILL)
	c.must(c.control.Mend())
	c.must(c.start(c.controller.Host, c.controller.Command("--cleanup")).Wait())
	c.peer.expectShutDown()
}

func TestACardIsReachedAtALinkLocalAddressUnderANewName(t *testing.T) {
	r := newRig(t, "software")
	supervisor := labtest.Host(t)
	labtest.Cable(t, supervisor, r.near, "m1")
	r.must(supervisor.AddAddresses("m1", "fe80::1/64"), r.near.AddAddresses("m1", "fe80::2/64"))
	dir := r.dir()
	labtest.Certificates(t, dir, "fe80::2")
	ca, certificate, key := dir+"/ca.crt", dir+"/fe80::2.crt", dir+"/fe80::2.key"
	r.start(r.near, exec.Command(os.Getenv(binVariable)+"/bfd-agent", "linecard", "--hal", "software",
		"--listen", "[fe80::2%m1]:9341", "--ca", ca, "--certificate", certificate, "--key", key))
	config := timers + "sessions: [{peer: 192.0.2.2, interface: pe1/eth0, local-discriminator: 7}]\n" +
		fmt.Sprintf(`cards: [{name: pe1, address: "[fe80::2%%m1]:9341", ca: %q, certificate: %q, key: %q}]`,
			ca, certificate, key)
	a := r.prepare(supervisor, "software", config).start()
	peer := r.peer(timers + toNear)
	a.steady(far4)
	r.contains(a.ctl("status"), "on card pe1, the certificate in "+dir+"/fe80::2.crt expires at")

	a.reload(strings.ReplaceAll(config, "pe1", "pe9"))
	peer.outlast()
	peer.neverFlapped("")
	a.neverFlapped("")
	if s := a.session(far4); s.GetInterface() != "pe9/eth0" || s.GetHal() != "pe9/software" {
		t.Errorf("the session is %v", s)
	}
}
