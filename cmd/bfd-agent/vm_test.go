//go:build vm

package main

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// These tests need a kernel with VRFs, VLANs, bonds and teams. make test-vm boots
// one, on an emulated processor that is slow.
const slowTimers = "defaults: {tx: 200ms, rx: 200ms, multiplier: 15}\n"

func TestVRFsAndVLANsInVM(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		var agents []daemon
		for i, host := range []*lab.Host{r.near, r.far} {
			here := 1 + i
			there := 2 - i
			sessions := "sessions:\n"
			routes := "routes:\n"
			for table, vrf := range map[int]string{10: "red", 20: "blue"} {
				vlan := fmt.Sprintf("eth0.%d", table)
				r.run(host, fmt.Sprintf("ip link add %s up type vrf table %d", vrf, table),
					fmt.Sprintf("ip link add %s link eth0 master %s up type vlan id %d", vlan, vrf, table))
				r.must(host.AddAddresses(vlan, fmt.Sprintf("192.0.2.%d/24", here),
					fmt.Sprintf("2001:db8::%d/64", here)),
					host.AddAddresses(vrf, fmt.Sprintf("198.51.100.%d/32", here),
						fmt.Sprintf("2001:db8:1::%d/128", here)))
				r.run(host, fmt.Sprintf("ip route add 198.51.100.%d via 192.0.2.%[1]d vrf %s", there, vrf),
					fmt.Sprintf("ip route add 2001:db8:1::%d via 2001:db8::%[1]d vrf %s", there, vrf))
				sessions += fmt.Sprintf(`  - {peer: 192.0.2.%d, vrf: %s}
  - {peer: "2001:db8::%[1]d", interface: %[3]s}
  - {peer: 198.51.100.%[1]d, local: 198.51.100.%[4]d, multihop: true, vrf: %[2]s}
  - {peer: "2001:db8:1::%[1]d", local: "2001:db8:1::%[4]d", multihop: true, vrf: %[2]s}
`, there, vrf, vlan, here)
				routes += fmt.Sprintf("  - {prefix: 203.0.113.0/24, via: 192.0.2.%d, vrf: %s}\n", there, vrf)
			}
			sessions += fmt.Sprintf("  - {peer: 192.0.2.%d, interface: eth0}\n", there)
			agents = append(agents, r.prepare(host, r.hal, slowTimers+sessions+routes).start())
		}
		a := agents[0]
		a.steady("")
		if len(a.sessions("")) != 9 {
			r.Fatalf("the sessions are %v", a.sessions(""))
		}
		r.awaitRoute("203.0.113.0/24 table 10", far4)
		r.awaitRoute("203.0.113.0/24 table 20", far4)
		r.awaitRoute("203.0.113.0/24")

		r.run(r.far, "ip link set eth0.10 down")
		a.awaitThat("", "Down in red alone", func(s *api.Session) bool {
			if s.GetVrf() == "red" {
				return s.GetState() == down
			}
			return s.GetState() == up && s.GetUps() == 1 && s.GetHal() == r.hal
		})
		r.awaitRoute("203.0.113.0/24 table 10")
		r.awaitRoute("203.0.113.0/24 table 20", far4)
	})
}

// A lag joins the rig's hosts by lag0, with the members m0 and m1.
type lag struct {
	*rig
	receiver net.PacketConn
}

func newLAG(r *rig, kind, mode string) *lag {
	l := &lag{rig: r}
	r.must(lab.Join(r.near, "m0", r.far, "m0"), lab.Join(r.near, "m1", r.far, "m1"))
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

// systemdWith boots a systemd that has the packaged unit, with more flags, and returns its systemctl.
// It has a cgroup and run-time directories of its own, named after the test.
func (a daemon) systemdWith(flags string) (systemctl func(verb string) error) {
	r := a.r
	r.Helper()
	unit, err := os.ReadFile("packaging/bfd-agent.service")
	r.must(err, os.MkdirAll(a.Dir+"/units/bfd-agent.service.d", 0o700))
	r.write(a.Dir+"/flags", "FLAGS="+flags+" --socket "+a.Socket()+"\n")
	r.write(a.Dir+"/units/idle.target", "[Unit]\nDefaultDependencies=no\n")
	r.write(a.Dir+"/units/bfd-agent.service", strings.NewReplacer(
		"[Unit]", "[Unit]\nDefaultDependencies=no",
		"/usr/bin/", "/run/bin/",
		"/etc/bfd-agent/config.yaml", a.Dir+"/config.yaml",
		"/etc/default/bfd-agent", a.Dir+"/flags",
		"RuntimeDirectory=bfd-agent", "RuntimeDirectory="+r.Name(),
	).Replace(string(unit)))
	boot := r.start(r.near, exec.Command("unshare", "--pid", "--kill-child", "--mount-proc", "sh", "-ec", `
		mkdir -p /run/bin /run/systemd; mount --bind "$1" /run/bin; mount -t tmpfs run /run/systemd
		mount -t tmpfs state /var/lib; mount -t cgroup2 cgroup /sys/fs/cgroup
		mkdir "/sys/fs/cgroup/$3"; echo 0 >"/sys/fs/cgroup/$3/cgroup.procs"; umount /sys/fs/cgroup
		export container=test SYSTEMD_UNIT_PATH="$2" SYSTEMD_GENERATOR_PATH=/none
		exec unshare --cgroup sh -ec 'mount -t cgroup2 cgroup /sys/fs/cgroup
			exec /lib/systemd/systemd --system --log-target=null --show-status=no \
				--unit=idle.target --default-standard-output=null'`,
		"sh", a.Bin, a.Dir+"/units", r.Name()))
	systemctl = func(verb string) error {
		_, err := r.near.Run(fmt.Sprintf(
			"nsenter --pid=/proc/%d/ns/pid_for_children --mount=/proc/%[1]d/ns/mnt systemctl %s", boot.PID(), verb))
		return err
	}
	r.eventually("systemd", func() bool { return systemctl("is-active idle.target") == nil })
	return systemctl
}

// The unit runs under a real systemd, which has namespaces of its own.
func TestTheUnitInVM(t *testing.T) {
	r := newRig(t, "ebpf")
	a := r.prepare(r.near, "ebpf", slowTimers+toFar)
	systemctl := a.systemdWith("")
	peer := r.peer(slowTimers + toNear)
	r.must(systemctl("start bfd-agent"))
	a.steady("")
	r.must(a.Configure(slowTimers+"sessions: [{name: reloaded, peer: 192.0.2.2, interface: eth0}]"),
		systemctl("reload bfd-agent"))
	a.steady("reloaded")
	r.must(systemctl("restart bfd-agent"))
	a.outlast()
	a.neverFlapped("")
	peer.neverFlapped("")
	r.must(systemctl("stop bfd-agent"))
	peer.expectShutDown()
	r.expectClean(r.near)
}
