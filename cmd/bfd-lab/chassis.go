package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/cmd/internal/speaker"
	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// BGP's own timers are so slow that only BFD can end a peering within the demo.
const (
	controllerBGP = `router bgp 65000
 bgp router-id 192.0.2.1
 no bgp ebgp-requires-policy
 timers bgp 600 1800
`
	neighborBGP = ` neighbor 10.0.%d.2 remote-as 6500%[1]d
 neighbor 10.0.%[1]d.2 timers connect 1
 neighbor 10.0.%[1]d.2 bfd
`
	birdBFD = `debug { states, events }; interface "*" { interval 100 ms; multiplier 3; };`
	birdBGP = `protocol static { ipv4; route 198.18.%d.0/24 blackhole; }
protocol bgp { debug { states }; local as 6500%[1]d; neighbor 10.0.%[1]d.1 as 65000; passive; bfd on; hold time 1800;
  error wait time 1, 1; ipv4 { import none; export all; }; }`
	chassisDetection = 300 * time.Millisecond
)

// A chassisDemo is a controller with FRR, and two port extenders with a BIRD behind each.
type chassisDemo struct {
	bin, dir   string
	controller *speaker.Agent
	frr        speaker.FRR
	slots      []*slot
}

// A slot is one extender, and what lies behind it.
type slot struct {
	number int
	*speaker.Extender
	cable *lab.Cable
	bird  *speaker.BIRD
}

func (s *slot) name() string   { return fmt.Sprint("pe", s.number) }
func (s *slot) device() string { return s.name() + "p0" }
func (s *slot) peer() string   { return fmt.Sprintf("10.0.%d.2", s.number) }
func (s *slot) prefix() string { return fmt.Sprintf("198.18.%d.0/24", s.number) }

func chassisCommand() *cobra.Command {
	return &cobra.Command{
		Use: "demo-chassis", Short: "Show BGP on a controller with two simulated port extenders", Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error { return isolated(runChassisDemo) },
	}
}

func runChassisDemo(bin, dir string) error {
	for _, program := range []string{"zebra", "bgpd", "bird", "tc"} {
		if _, err := exec.LookPath(program); err != nil || !lab.Privileged() {
			return errors.New("this demo needs root, frr, bird2 and iproute2; run sudo make demo-chassis")
		}
	}
	d := &chassisDemo{bin: bin, dir: dir}
	return play([]step{
		{"A controller with FRR starts, and two port extenders with a BIRD behind each", d.start},
		{"BGP has asked for BFD by the controller's devices, and the cards run it", d.showState},
		{"The cable behind pe1 is cut, and both ends keep their carrier", d.cut},
		{"The cable is mended", d.mend},
		{"The agent on pe2 is killed, and started again", d.restartCard},
		{"The controller's agent is killed, and started again", d.restartController},
		{"pe2 loses power, and its device the carrier", d.powerOff},
	})
}

// newBox returns a host and a directory, both of which end with the demo's process.
func (d *chassisDemo) newBox() (*lab.Host, string, error) {
	host, err := lab.NewHost()
	if err != nil {
		return nil, "", err
	}
	dir, err := os.MkdirTemp(d.dir, "")
	return host, dir, err
}

func (d *chassisDemo) start() error {
	host, dir, err := d.newBox()
	if err != nil {
		return err
	}
	d.frr = speaker.FRR{Host: host, Dir: dir}
	d.controller = &speaker.Agent{Host: host, Bin: d.bin, Dir: dir}
	d.controller.Flags = []string{"--frr-zebra", "unix:" + d.frr.Socket()}
	cards := "cards:\n"
	interfaces := "interfaces:\n"
	bgp := controllerBGP
	for _, number := range []int{1, 2} {
		s, err := d.addSlot(number)
		if err != nil {
			return err
		}
		cards += fmt.Sprintf("  - {name: %s, address: %q}\n", s.name(), s.Address())
		interfaces += fmt.Sprintf("  - {name: %s, port: %s/eth0}\n", s.device(), s.name())
		bgp += fmt.Sprintf(neighborBGP, number)
	}
	config := "defaults: {tx: 100ms, rx: 100ms, multiplier: 3}\n" + cards + interfaces
	say(config)
	if err := os.Chmod(d.dir, 0o711); err != nil { //nolint:gosec // FRR runs as its own user
		return err
	}
	if err := d.controller.Configure(config); err != nil {
		return err
	}
	if _, err := d.frr.Start("zebra", ""); err != nil {
		return err
	}
	if err := d.controller.Start(); err != nil {
		return err
	}
	if _, err := d.frr.Start("bgpd", bgp); err != nil {
		return err
	}
	return d.awaitAllUp()
}

func (d *chassisDemo) addSlot(number int) (*slot, error) {
	card, cardDir, cardErr := d.newBox()
	router, routerDir, routerErr := d.newBox()
	if err := errors.Join(cardErr, routerErr); err != nil {
		return nil, err
	}
	s := &slot{number: number, Extender: &speaker.Extender{Host: card, Bin: d.bin, Dir: cardDir, HAL: "ebpf"}}
	d.slots = append(d.slots, s)
	var err error
	s.cable, err = lab.NewCable(card, "eth0", router, "eth0")
	if err != nil {
		return nil, err
	}
	address := fmt.Sprintf("10.0.%d.1/24", number)
	err = errors.Join(
		s.AddDevice("eth0", d.controller.Host, s.device()),
		d.controller.Host.AddAddresses(s.device(), address),
		card.AddAddresses("eth0", address),
		router.AddAddresses("eth0", s.peer()+"/24"),
		s.Start())
	if err != nil {
		return nil, err
	}
	s.bird, err = speaker.StartBIRD(router, routerDir, birdBFD, fmt.Sprintf(birdBGP, number))
	return s, err
}

func until(what string, done func() bool) error {
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if done() {
			return nil
		}
	}
	return errors.New("waited in vain for " + what)
}

// routes returns those that BGP has put into the controller's kernel.
func (d *chassisDemo) routes() string {
	out, _ := d.controller.Host.Run("ip route show proto bgp")
	return out
}

// session returns that of a slot, or nil.
func (d *chassisDemo) session(s *slot) *api.Session {
	all, _ := d.controller.Sessions(s.peer())
	if len(all) != 1 {
		return nil
	}
	return all[0]
}

func (d *chassisDemo) awaitAllUp() (err error) {
	for _, s := range d.slots {
		err = errors.Join(err, until("BGP and BFD by "+s.name(), func() bool {
			session := d.session(s)
			isFast := session.GetProtocol().GetDetectionTime().AsDuration() == chassisDetection
			isUsable := session.GetVerdict() == api.Verdict_VERDICT_USABLE
			isBGPs := slices.Contains(session.GetClients(), "frr-bgpd")
			return isFast && isUsable && isBGPs && strings.Contains(d.routes(), s.prefix())
		}))
	}
	return err
}

func (d *chassisDemo) showState() error {
	err := show(d.controller, "show", "sessions")
	say("\n" + d.routes())
	return err
}

func (d *chassisDemo) cut() error {
	s := d.slots[0]
	cutAt := time.Now()
	if err := s.cable.Cut(); err != nil {
		return err
	}
	if err := until("the route to go", func() bool { return !strings.Contains(d.routes(), s.prefix()) }); err != nil {
		return err
	}
	say(fmt.Sprintf("BGP's route by pe1 is gone after %d ms. The detection time is %v, and BGP's own 30 minutes.",
		time.Since(cutAt).Milliseconds(), chassisDetection))
	say(d.routes())
	return nil
}

func (d *chassisDemo) mend() error {
	if err := errors.Join(d.slots[0].cable.Mend(), d.awaitAllUp()); err != nil {
		return err
	}
	say(d.routes())
	return nil
}

// peersView returns the changes of state that the BIRDs have logged.
func (d *chassisDemo) peersView() (view string) {
	for _, s := range d.slots {
		for line := range strings.Lines(s.bird.Output()) {
			if strings.Contains(line, "changed state") || strings.Contains(line, "State changed") {
				view += line
			}
		}
	}
	return view
}

// checkUnnoticed checks that no BIRD sees a change of BFD or BGP while an agent is away.
func (d *chassisDemo) checkUnnoticed(process *lab.Process, start func() error) error {
	before := d.peersView()
	if before == "" {
		return errors.New("BIRD logs no changes of state")
	}
	process.Kill()
	time.Sleep(absence)
	if err := errors.Join(start(), d.awaitAllUp()); err != nil {
		return err
	}
	if after := d.peersView(); after != before {
		return errors.New("BIRD noticed:\n" + after)
	}
	say(fmt.Sprintf("It was away for %v. Neither BIRD saw BFD or BGP change, and both routes are there.", absence))
	return nil
}

func (d *chassisDemo) restartCard() error {
	return d.checkUnnoticed(d.slots[1].Process, d.slots[1].Start)
}

func (d *chassisDemo) restartController() error {
	return d.checkUnnoticed(d.controller.Process, d.controller.Start)
}

func (d *chassisDemo) powerOff() error {
	s := d.slots[1]
	if err := errors.Join(s.Signal(syscall.SIGSTOP), s.cable.Cut(), s.SetCarrier("eth0", false)); err != nil {
		return err
	}
	var failure string
	err := until("the failure", func() bool {
		out, _ := d.controller.Ctl("history", s.peer()).Output()
		for line := range strings.Lines(string(out)) {
			if strings.Contains(line, "no carrier") && failure == "" {
				failure = line
			}
		}
		return failure != ""
	})
	say("The controller does not wait for the card. bfdctl history says:\n" + failure)
	return err
}
