package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/bfd-agent/bfd-agent/cmd/internal/speaker"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

const guideTimers = "defaults: {tx: 300ms, rx: 300ms, multiplier: 3}\n"

func TestTheGuideToTwoUplinks(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		r.link("eth1", 1)
		r.run(r.near, "ip route add default via 192.0.2.2 proto dhcp metric 100",
			"ip route add default via 192.0.3.2 proto dhcp metric 200")
		machines := map[string]daemon{"router": r.agent(""), "upstream": r.prepare(r.far, r.hal, "").start()}
		(&guide{rig: r, machines: machines}).follow("uplinks.md")
	})
}

func TestTheGuideToWhyItFlapped(t *testing.T) {
	r := newRig(t, "auto")
	upstream := r.peer(guideTimers + "sessions: [{peer: 192.0.2.1}, {peer: 192.0.3.1}]")
	router := r.agent(guideTimers + "routes: [{prefix: default, via: 192.0.2.2, metric: 10}]")
	router.steady(far4)
	r.run(r.far, "tc qdisc replace dev eth0 root pfifo limit 0")
	router.await(far4, down)
	r.run(r.far, "tc qdisc del dev eth0 root")
	router.steady(far4)
	(&guide{rig: r, machines: map[string]daemon{"router": router, "upstream": upstream}}).follow("flaps.md")
}

func TestTheGuideToFRR(t *testing.T) {
	const useBFD = " isis bfd\n isis bfd profile test\n"
	r := newRig(t, "ebpf")
	m := r.machine()
	theirs := r.suite(r.far, installedFRR)
	theirs.launch("bfdd", farPeers)
	theirs.launch("isisd", fmt.Sprintf(boxISIS, 2)+useBFD)
	r.write(m.etc+"/frr.conf", "service integrated-vtysh-config\n"+fmt.Sprintf(boxISIS, 1)+useBFD+"exit\n"+
		patientProfile+" exit\n peer 192.0.2.2 local-address 192.0.2.1 interface eth0\n  profile test\n")
	m.sh("sed -i 's/^bfdd=no/bfdd=yes/; s/^isisd=no/isisd=yes/' /etc/frr/daemons; frrinit.sh start")
	theirs.await(adjacency{daemon: "bfdd", command: "show bfd peers brief", up: " up "}, 1)

	a := m.prepare(m.near, m.hal, "")
	here := strings.NewReplacer("/etc/default/bfd-agent", a.Dir+"/default", "bfdctl", a.Ctl().String())
	g := &guide{rig: r, shell: func(command string) (string, error) { return m.try(here.Replace(command)) }}
	g.standIns = map[string]func(){
		"systemctl restart frr":             func() { m.sh("frrinit.sh restart") },
		"systemctl enable bfd-agent":        func() {},
		"systemctl disable --now bfd-agent": func() { m.stopAgent(a, syscall.SIGTERM) },
		"systemctl restart bfd-agent": func() {
			if a.Process != nil {
				a.steady(far4)
				m.stopAgent(a, syscall.SIGUSR2)
			}
			m.launchAgent(a, a.unitFlags()...)
		},
	}
	g.follow("frr.md")
}

func TestTheGuideToAChassis(t *testing.T) {
	t.Parallel()
	labtest.NeedRoot(t)
	labtest.NeedPrograms(t, "openssl", "tc")
	r := &rig{T: t, hal: "software", near: labtest.Host(t), far: labtest.Host(t)}
	x := &speaker.Extender{Host: labtest.Host(t)}
	labtest.Cable(t, x.Host, r.far, "eth0")
	labtest.Cable(t, x.Host, r.near, "mgmt")
	r.must(x.AddDevice("eth0", r.near, "pe1p0"),
		r.near.AddAddresses("mgmt", "10.0.0.1/24"), x.Host.AddAddresses("mgmt", "10.0.0.11/24"),
		r.near.AddAddresses("pe1p0", near4+"/24"), x.Host.AddAddresses("eth0", near4+"/24"),
		r.far.AddAddresses("eth0", far4+"/24"))
	peer := r.peer(guideTimers + toNear)
	controller := r.agent("")
	card := daemon{new(*controller.Agent), r} // with the same directory, so that no file has to be copied
	card.Host = x.Host
	g := &guide{rig: r, machines: map[string]daemon{"controller": controller, "pe1": card}}
	g.standIns = map[string]func(){"systemctl restart bfd-agent": func() {
		peer.steady(near4)
		controller.stop(syscall.SIGUSR2)
		controller.start().awaitUsable()
		peer.neverFlapped(near4)
	}}
	g.follow("chassis.md")
}

func TestTheGuideToSONiC(t *testing.T) {
	s := newSwitch(t, "")
	labtest.NeedPrograms(t, "redis-cli")
	s.must(s.a.Configure(""))
	s.peer(guideTimers + toNear)
	g := &guide{rig: s.rig, machines: map[string]daemon{"switch": s.a}}
	g.standIns = map[string]func(){"systemctl restart bfd-agent": func() {
		s.a.Flags = s.a.unitFlags()
		s.a.start()
	}}
	g.follow("sonic.md")
}

func TestTheGuideAndTheReferenceWithGnmic(t *testing.T) {
	if _, err := exec.LookPath("gnmic"); err != nil {
		labtest.SkipEvenInCI(t, "this test needs gnmic")
	}
	r := newRig(t, "software")
	a, _ := r.pair("")
	g := &guide{rig: r, machines: map[string]daemon{"host": a}}
	g.follow("gnmic.md")

	reference, err := os.ReadFile("../../docs/gnmi.md")
	r.must(err)
	var printed string
	for _, block := range fencedBlock.FindAllStringSubmatch(string(reference), -1) {
		for command := range strings.Lines(strings.ReplaceAll(block[1], "\\\n", "")) {
			out, err := g.try(a, command)
			r.must(err)
			printed += out
		}
	}
	r.contains(printed, `"UPDATE"`, `"DELETE"`, "openconfig-bfd", "session-state", "version")
}

func TestTheGuidesAreReadInAnEvening(t *testing.T) {
	const mostWords = 8000
	pages, _ := filepath.Glob("../../docs/guides/*.md")
	words := 0
	for _, page := range pages {
		text, err := os.ReadFile(page)
		labtest.Must(t, err)
		words += len(strings.Fields(string(text)))
	}
	if words == 0 || words > mostWords {
		t.Errorf("the guides have %d words; move what is not needed for a job to the reference", words)
	}
}
