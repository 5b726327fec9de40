package e2e

import (
	"fmt"
	"os"
	"syscall"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/api"
)

func TestWarningsReachTheCheckTheReloadAndTheLog(t *testing.T) {
	r := newRig(t, "software")
	a := r.agent("")
	r.must(a.Configure("sessions: [{peer: 192.0.2.2, interface: “eth0”}]\nhooks: [{command: /no/such/hook}]"))
	checked, err := a.Command("--check").CombinedOutput()
	r.must(err)
	reloaded := a.ctl("reload")
	for _, warning := range []string{"config.yaml:1: interface has curly quotes", "/no/such/hook"} {
		r.contains(string(checked), warning)
		r.contains(reloaded, warning)
		r.awaitOutput(a.Process, warning)
	}
}

func TestReloadTouchesOnlyWhatChanged(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		a, peer := r.pair("")
		descriptors := func() int {
			entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", a.PID()))
			r.must(err)
			return len(entries)
		}
		before := descriptors()
		config := "defaults: {tx: 150ms, rx: 150ms, multiplier: 6}\n" +
			"sessions:\n  - {name: renamed, peer: 192.0.2.2, interface: eth0}\n"
		for i := range 200 {
			config += fmt.Sprintf("  - {peer: 192.0.2.%d}\n", 10+i)
		}
		r.must(a.Configure(config), a.Signal(syscall.SIGHUP))
		peer.awaitThat("", "slower", func(s *api.Session) bool {
			return s.GetProtocol().GetDetectionTime().AsDuration() == detection*3/2
		})
		r.eventually("200 more sessions on no more descriptors", func() bool {
			return len(a.sessions("")) == 201 && descriptors() <= before
		})

		r.must(a.Configure("sessions:\n  - {peer: 192.0.2.2, tx: 90s}\n"), a.Signal(syscall.SIGHUP))
		r.awaitOutput(a.Process, `config.yaml:2: tx: \"90s\" is outside the allowed range of 1ms to 60s`)
		a.refuses("reload", "config.yaml:2: tx")
		a.outlast()
		a.neverFlapped("renamed")
		peer.neverFlapped("")
	})
}
