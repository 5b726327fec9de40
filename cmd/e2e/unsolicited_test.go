package e2e

import (
	"strings"
	"syscall"
	"testing"
)

func TestUnsolicitedSessions(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		r.must(r.far.AddAddresses("eth0", "192.0.2.3/24", "192.0.2.200/24"))
		a := r.agent(timers + "interfaces: [{name: eth0, unsolicited: {from: [192.0.2.0/25], max: 1}}]")
		from := func(locals ...string) string {
			const start = "{peer: 192.0.2.1, local: 192.0.2."
			return timers + "sessions: [" + start + strings.Join(locals, "}, "+start) + "}]"
		}
		peer := r.peer(from("200", "2"))
		if s := a.steady(""); s.GetPeer() != far4 || !s.GetPassive() || s.GetClients()[0] != "unsolicited" {
			r.Errorf("the session is %v", s)
		}
		peer.reload(from("200", "2", "3"))
		r.awaitOutput(a.Process, "has its max of 1")
		if all := a.sessions(""); len(all) != 1 {
			r.Errorf("the sessions are %v", all)
		}
		peer.stop(syscall.SIGKILL)
		r.eventually("the session to go", func() bool { return len(a.sessions("")) == 0 })
	})
}
