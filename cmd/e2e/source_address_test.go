package e2e

import (
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/api"
)

func TestASourceIsFoundAgainWhileNotUp(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		const remote = "198.51.100.9"
		const management = "192.0.3.1"
		fromManagement := func(s *api.Session) bool { return s.GetLocal() == management }
		r.link("eth1", 1)
		r.must(r.far.AddAddresses("lo", remote+"/32"))
		r.run(r.near, "ip route add default via 192.0.3.2")
		a := r.agent(timers + "sessions: [{peer: 198.51.100.9, multihop: true}]")
		r.peer(timers + "sessions: [{peer: 192.0.2.1, local: 198.51.100.9, multihop: true}]")
		a.awaitThat(remote, "from the management address", fromManagement)

		r.run(r.near, "ip route add 198.51.100.9 via "+far4)
		if s := a.steady(remote); s.GetLocal() != near4 {
			r.Errorf("the session is %v", s)
		}

		// While it is Up, it follows the routes with the source that it has.
		r.run(r.near, "ip route del 198.51.100.9")
		a.outlast()
		a.neverFlapped(remote)

		r.must(r.cable.Cut())
		a.await(remote, down)
		a.awaitThat(remote, "from the management address again", fromManagement)
	})
}
