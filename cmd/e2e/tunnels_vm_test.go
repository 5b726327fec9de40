//go:build vm

package e2e

import (
	"crypto/ecdh"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// wireGuard joins the hosts by a WireGuard device.
func (r *rig) wireGuard(name string) {
	var keys [2]*ecdh.PrivateKey
	for i := range keys {
		var err error
		keys[i], err = ecdh.X25519().GenerateKey(rand.Reader)
		r.must(err)
	}
	encode := base64.StdEncoding.EncodeToString
	for i, host := range []*lab.Host{r.near, r.far} {
		r.run(host, "ip link add "+name+" type wireguard", fmt.Sprintf(
			"wg set %s listen-port 51820 private-key %s peer %s endpoint 192.0.2.%d:51820 allowed-ips 0.0.0.0/0,::/0",
			name, r.write(r.dir()+"/key", encode(keys[i].Bytes())), encode(keys[1-i].PublicKey().Bytes()), 2-i))
	}
}

// addTunnels joins the hosts by one tunnel of each kind, and returns both ends' sessions.
func (r *rig) addTunnels() (ours, theirs string) {
	r.wireGuard("wireguard")
	for i, host := range []*lab.Host{r.near, r.far} {
		ipv4 := fmt.Sprintf(" local 192.0.2.%d remote 192.0.2.%d", 1+i, 2-i)
		ipv6 := fmt.Sprintf(" local 2001:db8::%d remote 2001:db8::%d", 1+i, 2-i)
		r.run(host, "ip link add name gre type gre"+ipv4, "ip link add name ip6gre type ip6gre"+ipv6,
			"ip link add name ip6tnl type ip6tnl mode any"+ipv6,
			"ip link add name ipip type ipip"+ipv4, "ip link add name sit type sit"+ipv4)
	}
	// These two carry one family each.
	lacks := map[string]string{"ipip": "fd00:", "sit": "peer: 10."}
	for n, name := range []string{"wireguard", "gre", "ip6gre", "ip6tnl", "ipip", "sit"} {
		carried := func(sessions string) string {
			return strings.Join(slices.DeleteFunc(slices.Collect(strings.Lines(sessions)), func(line string) bool {
				return lacks[name] != "" && strings.Contains(line, lacks[name])
			}), "")
		}
		near, far := r.tunnelSessions(name, name, 1+n)
		ours += carried(near)
		theirs += carried(far)
	}
	return "sessions:\n" + ours, "sessions:\n" + theirs
}

func TestTunnelsOutliveTheAgentInVM(t *testing.T) {
	const auth = "defaults: {tx: 200ms, rx: 200ms, multiplier: 15, " +
		"auth: {type: meticulous-keyed-sha1, key-id: 1, secret: sesame}}\n"
	r := newRig(t, "ebpf")
	ours, theirs := r.addTunnels()
	a := r.agent(auth + ours)
	peer := r.peer(auth + theirs)
	a.steady("")
	peer.steady("")
	a.stop(syscall.SIGKILL)
	peer.outlast()
	peer.outlast()
	a.start().awaitThat("", "in the kernel", func(s *api.Session) bool { return s.GetHal() == "ebpf" })
	a.neverFlapped("")
	peer.neverFlapped("")
}

func TestAWireGuardHubInVM(t *testing.T) {
	r := newRig(t, "ebpf")
	r.wireGuard("wg0")
	r.testHub("wg0", slowTimers)
}
