//go:build vm

package e2e

import (
	"fmt"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// A lag joins the rig's hosts by lag0, with the members m0 and m1.
type lag struct {
	*rig
	receiver net.PacketConn
}

func newLAG(r *rig, kind, mode string) *lag {
	r.must(lab.Join(r.near, "m0", r.far, "m0"), lab.Join(r.near, "m1", r.far, "m1"))
	return joinMembers(r, kind, mode)
}

func joinMembers(r *rig, kind, mode string) *lag {
	l := &lag{rig: r}
	for i, host := range []*lab.Host{r.near, r.far} {
		if kind == "team" {
			r.run(host, "ip link add lag0 type team", "teamnl lag0 setoption mode "+mode)
		} else {
			r.run(host, "ip link add lag0 type bond miimon 100 mode "+mode)
		}
		mac := fmt.Sprint(" address 02:00:00:00:00:0", 1+i) // teamd would see to this
		r.run(host, "ip link set lag0"+mac)
		for _, member := range []string{"m0", "m1"} {
			r.run(host, "ip link set "+member+" down"+mac, "ip link set "+member+" master lag0")
		}
		r.must(host.SetUp("lag0", true),
			host.AddAddresses("lag0", fmt.Sprintf("10.0.0.%d/24", 1+i), fmt.Sprintf("fd00::%d/64", 1+i)))
		if mode == "activebackup" {
			first, err := host.Netlink.LinkByName("m0")
			r.must(err)
			r.run(host, fmt.Sprint("teamnl lag0 setoption activeport ", first.Attrs().Index))
		}
	}
	r.must(r.far.Do(func() (err error) {
		l.receiver, err = net.ListenPacket("udp4", ":9")
		return err
	}))
	r.Cleanup(func() { _ = l.receiver.Close() })
	return l
}

// setCut has a member drop all frames, or pass them. A lab.Cable would not pass LACP.
func (l *lag) setCut(member string, cut bool) {
	line := "tc qdisc del dev " + member + " root"
	if cut {
		line = "tc qdisc add dev " + member + " root pfifo limit 0"
	}
	l.run(l.near, line)
	l.run(l.far, line)
}

// passes sends a datagram in each of many flows, and reports whether all arrived.
func (l *lag) passes() bool {
	const flows = 16
	for range flows {
		conn, err := l.dial(l.Context(), "udp4", "10.0.0.2:9")
		l.must(err)
		_, _ = conn.Write([]byte("x"))
		l.must(conn.Close())
	}
	l.must(l.receiver.SetReadDeadline(time.Now().Add(time.Second)))
	for n := 0; ; n++ {
		if _, _, err := l.receiver.ReadFrom(make([]byte, 1)); err != nil {
			return n == flows
		}
	}
}

func (l *lag) awaitMembers(a daemon, count int, failed string) {
	l.Helper()
	a.awaitThat("", "Up, except on "+failed, func(s *api.Session) bool {
		return (s.GetState() == up) == (s.GetMember() != failed) && s.GetHal() == l.hal && len(a.sessions("")) == count
	})
}

func TestMicroBFDInVM(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ hal, kind, mode string }{
		{"ebpf", "bond", "802.3ad xmit_hash_policy layer3+4"},
		{"software", "bond", "balance-rr"},
		{"software", "bond", "active-backup"},
		{"ebpf", "team", "activebackup"},
		{"software", "team", "roundrobin"},
	} {
		t.Run(c.hal+" "+c.kind+" "+strings.Fields(c.mode)[0], func(t *testing.T) {
			l := newLAG(newRig(t, c.hal), c.kind, c.mode)
			config := slowTimers + "interfaces: [{name: lag0, micro-bfd: true}]\n" +
				"sessions: [{peer: 10.0.0.%d, interface: lag0}, {peer: 'fd00::%[1]d', interface: lag0}]"
			a := l.agent(fmt.Sprintf(config, 2))
			l.peer(fmt.Sprintf(config, 1))
			l.awaitMembers(a, 4, "")
			l.eventually("traffic", l.passes)
			for _, member := range []string{"m0", "m1"} {
				l.setCut(member, true)
				l.awaitMembers(a, 4, member)
				l.eventually("traffic to avoid the member", l.passes)
				l.setCut(member, false)
				l.awaitMembers(a, 4, "")
				l.eventually("the member to be used again", func() bool {
					return !strings.Contains(l.run(l.near, "tc filter show dev "+member+" egress"), "mirred")
				})
				if c.mode == "balance-rr" { // to remove it would drop frames
					l.contains(l.run(l.near, "tc qdisc show dev "+member), "clsact")
				}
			}
			if c.mode == "balance-rr" {
				l.contains(a.validate(), `"micro-bfd-session":[{"member-interface":"m0"`)
			}
			l.run(l.near, "ip link set m1 nomaster")
			l.awaitMembers(a, 2, "")
			l.setCut("m1", true)
			l.run(l.near, "ip link set m1 down", "ip link set m1 master lag0")
			l.awaitMembers(a, 4, "m1")
			a.stop(syscall.SIGTERM)
			l.expectClean(l.near)
		})
	}
}

func TestMicroBFDOnCardsInVM(t *testing.T) {
	r := newRig(t, "software")
	config := slowTimers + "sessions: [{peer: 10.0.0.%d, interface: lag0, micro-bfd: true}," +
		" {peer: 'fd00::%[1]d', interface: lag0, micro-bfd: true}]\n"
	cards := "cards:\n"
	ties := "interfaces:\n"
	var cables []*lab.Cable
	for n, hal := range []string{"ebpf", "software"} {
		member := fmt.Sprint("m", n)
		x := r.newExtender(hal)
		cables = append(cables, labtest.Cable(t, x.Host, r.far, member))
		r.must(x.AddDevice(member, r.near, member))
		cards += fmt.Sprintf("  - {name: pe%d, address: %q}\n", n, x.Address())
		ties += fmt.Sprintf("  - {name: m%d, port: pe%[1]d/m%[1]d}\n", n)
	}
	l := joinMembers(r, "bond", "balance-rr")
	a := r.agent(fmt.Sprintf(config, 2) + cards + ties)
	peer := r.peer(fmt.Sprintf(config, 1))
	await := func(failed string) {
		r.Helper()
		a.awaitThat("", "Up on its card, except on "+failed, func(s *api.Session) bool {
			isUsable := s.GetVerdict() == api.Verdict_VERDICT_USABLE
			isOnCard := strings.HasPrefix(s.GetHal(), "pe")
			return isUsable == (s.GetDevice() != failed) && isOnCard && len(a.sessions("")) == 4
		})
		r.eventually("traffic", l.passes)
	}
	await("")
	a.stop(syscall.SIGKILL)
	a.start()
	await("")
	peer.neverFlapped("")
	for n, cable := range cables {
		r.must(cable.Cut())
		await(fmt.Sprint("m", n))
		r.must(cable.Mend())
		await("")
	}
}
