package e2e

import (
	"encoding/binary"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/mdlayher/packet"
	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// nextSequence returns the sequence number of the next keyed IPv4 packet that the far host sends.
func (r *rig) nextSequence() uint32 {
	r.Helper()
	var conn *packet.Conn
	r.must(r.near.Do(func() (err error) {
		link := &net.Interface{Index: r.device(r.near, "eth0").Attrs().Index}
		conn, err = packet.Listen(link, packet.Datagram, unix.ETH_P_ALL, nil)
		return err
	}))
	defer conn.Close()
	r.must(conn.SetReadDeadline(time.Now().Add(labtest.Patience)))
	for buffer := make([]byte, 1500); ; {
		n, _, err := conn.ReadFrom(buffer)
		r.must(err)
		d, ok := platform.ParseDatagram(buffer[:n])
		if ok && d.Src.Addr().String() == far4 && len(d.Payload) >= 32 {
			return binary.BigEndian.Uint32(d.Payload[28:])
		}
	}
}

// tunnelSessions numbers a tunnel, and returns a session of each kind through it: the
// lines for the near end, whose interface is called ourName, and for the far end.
func (r *rig) tunnelSessions(name, ourName string, n int) (ours, theirs string) {
	r.Helper()
	var lines [2]string
	for i, host := range []*lab.Host{r.near, r.far} {
		expand := strings.NewReplacer("NET", fmt.Sprint(n), "HERE", fmt.Sprint(1+i), "THERE", fmt.Sprint(2-i),
			"DEVICE", name, "NAME", []string{ourName, name}[i]).Replace
		r.must(host.SetUp(name, true),
			host.AddAddresses(name, expand("10.NET.0.HERE/24"), expand("fd00:NET::HERE/64")),
			host.AddAddresses("lo", expand("10.NET.1.HERE/32"), expand("fd00:NET:1::HERE/128")))
		r.run(host, expand("ip route add 10.NET.1.THERE dev DEVICE"),
			expand("ip route add fd00:NET:1::THERE dev DEVICE"))
		lines[i] = expand(`  - {peer: 10.NET.0.THERE, interface: NAME}
  - {peer: "fd00:NET::THERE", interface: NAME}
`)
		if ourName == name { // a multihop session names no interface, and so no card
			lines[i] += expand(`  - {peer: 10.NET.1.THERE, local: 10.NET.1.HERE, multihop: true}
  - {peer: "fd00:NET:1::THERE", local: "fd00:NET:1::HERE", multihop: true}
`)
		}
	}
	return lines[0], lines[1]
}

func TestATunnelOutlivesTheAgent(t *testing.T) {
	onAgentAndCard(t, func(r *rig, v victim) {
		labtest.Tunnel(r, r.near, r.far, "tun0")
		ours, _ := r.tunnelSessions("tun0", v.prefix+"tun0", 1)
		bird := r.bird(r.far, `debug {events}; interface "*" {`+birdTimers+`}; multihop {`+birdTimers+`};
			neighbor 10.1.0.1 dev "tun0"; neighbor fd00:1::1 dev "tun0" local fd00:1::2;
			neighbor 10.1.1.1 local 10.1.1.2 multihop; neighbor fd00:1:1::1 local fd00:1:1::2 multihop;`)
		v.reload(v.base + "sessions:\n" + ours + v.withRoute("10.1.0.2"))
		v.awaitOwnRoute("10.1.0.2")

		// With no agent, a packet from the tunnel replaces a lost token.
		kill := v.kill
		v.kill = func() {
			kill()
			r.run(r.near, "ip link set bfd-pacer0 down", "ip link set bfd-pacer0 up")
		}
		v.outlive(bird, strings.Count(ours, "\n"), func() { r.run(r.far, "tc qdisc add dev tun0 root pfifo limit 0") })
	})
}

func TestAnySourceWillDoInATunnelWithOneFarEnd(t *testing.T) {
	r := newRig(t, "ebpf")
	labtest.Tunnel(r, r.near, r.far, "tun0")
	r.must(r.near.AddAddresses("tun0", "10.1.0.1/30"), r.far.AddAddresses("tun0", "10.1.0.2/30"),
		r.far.AddAddresses("lo", "10.1.1.2/32"))
	a := r.agent(timers + "sessions: [{peer: 10.1.0.2, interface: tun0, role: passive}]")
	r.peer(timers + "sessions: [{peer: 10.1.0.1, local: 10.1.1.2, interface: tun0}]")
	a.awaitThat("", "hearing its peer", func(s *api.Session) bool { return s.GetState() != down })
}
