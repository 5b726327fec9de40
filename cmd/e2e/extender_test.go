package e2e

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/cmd/internal/speaker"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func (r *rig) newExtender(hal string) *speaker.Extender {
	r.Helper()
	labtest.NeedRoot(r)
	labtest.NeedPrograms(r, "tc")
	x := &speaker.Extender{
		Host: labtest.Host(r), Bin: os.Getenv(binVariable), Dir: r.dir(), HAL: hal,
		Env: []string{"GORACE=atexit_sleep_ms=0"},
	}
	r.startExtender(x)
	return x
}

func (r *rig) startExtender(x *speaker.Extender) {
	r.Helper()
	r.must(x.Start())
	r.watchOver("a card", x.Process)
}

// newExtendedRig returns a rig whose near host is a controller. Its eth0 to eth3 stand for the
// ports of the card pe1, as the configuration that it also returns says.
func newExtendedRig(t *testing.T, hal string) (r *rig, config string) {
	t.Parallel()
	r = &rig{T: t, hal: hal, near: labtest.Host(t), far: labtest.Host(t)}
	r.extender = r.newExtender(hal)
	r.firstLink()
	config = fmt.Sprintf("cards: [{name: pe1, address: %q}]\ninterfaces:\n", r.extender.Address())
	for n := range 4 {
		config += fmt.Sprintf("  - {name: eth%d, port: pe1/eth%[1]d}\n", n)
	}
	return r, config
}

func TestFRRsProtocolsFollowSessionsOnACard(t *testing.T) {
	r, config := newExtendedRig(t, "ebpf")
	config += "profiles: [{name: test, " + patientTimers + "}]\n"
	f := r.fabric(installedFRR, config)
	for _, s := range f.a.sessions("") {
		if onCard := s.GetHal() == "pe1/ebpf" && s.GetInterface() == "pe1/"+s.GetDevice(); onCard == s.GetMultihop() {
			t.Errorf("a session is %v", s)
		}
	}

	standby := r.prepare(labtest.Host(t), "software", config).start()
	f.unnoticed("a failover, and one back", func() {
		f.a.stop(syscall.SIGKILL)
		standby.steady("")
		f.a.start()
		f.a.explains(far4, "standby")
		standby.stop(syscall.SIGUSR2)
		f.a.steady("")
	})
	f.cutIsSeen()
}

func TestRoutesFollowSessionsOnACard(t *testing.T) {
	r, config := newExtendedRig(t, "software")
	a := r.agent(timers + config + `sessions: [{name: s, peer: "2001:db8::2", interface: pe1/eth0}]
routes:
  - {prefix: 10.1.0.0/16, via: 192.0.2.2}
  - {prefix: 10.2.0.0/16, via: 192.0.2.2, interface: pe1/eth0}
  - {prefix: "fd00::/16", session: s}
rules: [{priority: 7, table: 7, peer: 192.0.2.2, on-admin-down: withdraw}]
`)
	peer := r.peer(timers + `sessions: [{peer: 192.0.2.1}, {peer: "2001:db8::1"}]`)
	await := func(routes, rules int) {
		r.Helper()
		r.eventually(fmt.Sprint(routes, " routes and ", rules, " rules"), func() bool {
			table := r.run(r.near, "ip route show proto 181") + r.run(r.near, "ip -6 route show proto 181")
			return strings.Count(table, "dev eth0") == routes &&
				strings.Count(r.run(r.near, "ip rule"), "lookup 7") == rules
		})
	}
	await(3, 1)
	r.contains(a.ctl("show", "session", far4, "--interface", "eth0"), "on pe1/eth0", "pe1/software")

	// The card is stopped. The next hop still answers ARP and ND, by the device.
	r.must(r.extender.Signal(syscall.SIGTERM), r.extender.Wait())
	await(3, 0)
	a.explains(far4, "card pe1 was stopped")
	r.startExtender(r.extender)
	a.steady("")
	await(3, 1)
	for _, end := range []daemon{a, peer} {
		end.awaitThat("", "without failures", func(s *api.Session) bool { return s.GetFailures() == 0 })
	}

	r.must(r.cable.Cut())
	await(0, 0)
	r.must(r.cable.Mend())
	await(3, 1)

	// The card loses power, long before its stale-timeout.
	r.must(r.extender.Signal(syscall.SIGSTOP), r.extender.SetCarrier("eth0", false))
	await(0, 0)
	a.explains(far4, "eth0, which stands for pe1/eth0, has no carrier")
}
