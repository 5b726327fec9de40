package e2e

import (
	"fmt"
	"testing"
)

func TestLargePackets(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		config := timers +
			"interfaces: [{name: eth0, pad-to: 1400}]\nsessions: [{peer: 192.0.2.%d}, {peer: '2001:db8::%[1]d'}]"
		a := r.agent(fmt.Sprintf(config, 2))
		r.peer(fmt.Sprintf(config, 1))
		a.steady("")
		r.must(r.cable.SetMTU(1400))
		a.await("", down)
		r.must(r.cable.SetMTU(1500))
		a.steady("")
		r.run(r.near, "ip link set eth0 mtu 1400")
		a.explains("", "exceeds the MTU")
	})
}
