//go:build vm

package e2e

import (
	"fmt"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/api"
)

// pauseRequest, as a line on the console, has .ci/vm stop QEMU for 4 s.
const pauseRequest = "Pause the machine."

// This test is not parallel, since the pause would fail the sessions of any other.
func TestAPausedHostSaysSoInVM(t *testing.T) {
	const seldom = "defaults: {tx: 950ms, rx: 950ms, multiplier: 3}\n"
	var agents []daemon
	for _, hal := range []string{"ebpf", "software"} {
		r := newSerialRig(t, hal)
		a := r.agent(seldom+toFar, "--metrics-listen", "127.0.0.1:9340")
		r.peer(seldom + toNear)
		a.steady("")
		agents = append(agents, a)
	}
	// A pause that finds the software loop awake may be charged to it. Having sent, it sleeps for most of a second.
	software := agents[1]
	sent := software.session("").GetCounters().GetSent()
	software.awaitThat("", "sent again", func(s *api.Session) bool { return s.GetCounters().GetSent() > sent })
	// The peers stand still too, and would be heard again in time. To start a program would take too long now.
	for _, a := range agents {
		a.r.must(a.r.cable.Cut())
	}
	fmt.Println(pauseRequest)
	for _, a := range agents {
		a.awaitThat("", "failed once", func(s *api.Session) bool { return s.GetFailures() == 1 })
		a.r.awaitOutput(a.Process, "after this host was paused for at least ")
		_, metrics := a.r.get("http://127.0.0.1:9340/metrics")
		a.r.contains(metrics, "bfd_host_paused_failures_total 1\n")
	}
}
