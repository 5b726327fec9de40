//go:build vm

package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// Both ends demand ESP, so a session is Up only if its packets are protected both ways.
func TestIPsecInVM(t *testing.T) {
	r := newRig(t, "auto")
	r.loopbacks()
	key := "0x" + strings.Repeat("17", 20)
	for i, host := range []*lab.Host{r.near, r.far} {
		for from := 1; from <= 2; from++ {
			dir := "in"
			if from == i+1 {
				dir = "out"
			}
			between := func(prefix string) string {
				return fmt.Sprintf("src %s%d dst %[1]s%[3]d", prefix, from, 3-from)
			}
			for n, sa := range []struct{ inner, outer, port, mode string }{
				{"192.0.2.", "192.0.2.", "3784", "transport"},
				{"2001:db8::", "2001:db8::", "3784", "transport"},
				{"198.51.100.", "192.0.2.", "4784", "tunnel"},
				{"2001:db8:1::", "2001:db8::", "4784", "tunnel"},
			} {
				template := fmt.Sprintf("%s proto esp spi %d reqid %d mode %s",
					between(sa.outer), 1000+10*n+from, n+1, sa.mode)
				r.run(host,
					fmt.Sprintf("ip xfrm state add %s aead rfc4106(gcm(aes)) %s 128", template, key),
					fmt.Sprintf("ip xfrm policy add %s proto udp dport %s dir %s tmpl %s",
						between(sa.inner), sa.port, dir, template))
			}
		}
	}
	a := r.agent(slowTimers + fourSessions(2))
	r.peer(slowTimers + fourSessions(1))
	a.steady("")
	a.awaitStack("", "IPsec")

	r.run(r.far, "ip xfrm policy flush") // the peer now sends in the clear
	a.awaitNotUp("")
}

func TestHostStackInVM(t *testing.T) {
	r := newRig(t, "auto")
	var agents []daemon
	for i, host := range []*lab.Host{r.near, r.far} {
		here := 1 + i
		there := 2 - i
		r.run(host, "ip link add red up type vrf table 10", "ip link set eth0 master red")
		r.must(host.AddAddresses("eth0", fmt.Sprintf("2001:db8::%d/64", here)),
			host.AddAddresses("red", fmt.Sprintf("198.51.100.%d/32", here), fmt.Sprintf("2001:db8:1::%d/128", here)))
		r.run(host, fmt.Sprintf("ip route add 198.51.100.%d via 192.0.2.%[1]d vrf red", there),
			fmt.Sprintf("ip route add 2001:db8:1::%d via 2001:db8::%[1]d vrf red", there))
		config := strings.Replace(slowTimers, "}", ", host-stack: true}", 1) +
			strings.ReplaceAll(fourSessions(there), "multihop: true", "multihop: true, vrf: red")
		agents = append(agents, r.prepare(host, r.hal, config).start())
	}
	agents[0].steady("")
	agents[0].awaitStack("", "host-stack is set")
}
