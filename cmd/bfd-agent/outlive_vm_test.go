//go:build vm

package main

import (
	"crypto/ecdh"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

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

// bootScript runs systemd over a copy of the system that may be written to, and
// that has no packages. Its argument is a directory under /run that stays visible.
const bootScript = `
	mount --bind "$1" /mnt
	for dir in /run /var/lib /var/log; do mount -t tmpfs empty $dir; done
	mkdir -p "$1" /var/lib/dpkg/info /var/lib/dpkg/updates
	mount --bind /mnt "$1"
	for dir in usr etc; do
		mkdir /run/$dir /run/$dir.work
		mount -t overlay -o lowerdir=/$dir,upperdir=/run/$dir,workdir=/run/$dir.work overlay /$dir
	done
	echo "FLAGS=--socket $1/agent.sock" >/etc/default/bfd-agent
	mount -t cgroup2 cgroup /sys/fs/cgroup
	mkdir /sys/fs/cgroup/upgrade
	echo $$ >/sys/fs/cgroup/upgrade/cgroup.procs
	umount /sys/fs/cgroup
	exec unshare --cgroup sh -ec 'mount -t cgroup2 cgroup /sys/fs/cgroup; exec "$@"' sh \
		env container=test SYSTEMD_UNIT_PATH="$1/units" SYSTEMD_GENERATOR_PATH=/none \
		/lib/systemd/systemd --system --log-target=null --show-status=no \
		--unit=idle.target --default-standard-output=null`

// .ci/packages builds the two packages.
func TestAPackageUpgradeInVM(t *testing.T) {
	r := newRig(t, "ebpf")
	packages, err := filepath.Abs("../../bin/vm")
	r.must(err)
	ours, theirs := r.manySessions(10)
	a := r.prepare(r.near, "ebpf", slowTimers+ours)
	r.must(os.MkdirAll(a.Dir+"/units/bfd-agent.service.d", 0o700))
	for _, unit := range []string{"idle.target", "bfd-agent.service.d/alone.conf"} {
		r.write(a.Dir+"/units/"+unit, "[Unit]\nDefaultDependencies=no\n")
	}
	// systemd sees no other unit of the system's.
	r.must(os.Symlink("/usr/lib/systemd/system/bfd-agent.service", a.Dir+"/units/bfd-agent.service"))
	boot := r.start(r.near,
		exec.Command("unshare", "--pid", "--kill-child", "--mount-proc", "sh", "-ec", bootScript, "sh", a.Dir))
	inside := fmt.Sprintf("nsenter --pid=/proc/%d/ns/pid_for_children --mount=/proc/%[1]d/ns/mnt ", boot.PID())
	// On an emulated processor that is shared, booting can outlast the usual patience.
	for deadline := time.Now().Add(2 * time.Minute); ; time.Sleep(time.Second) {
		_, err := r.near.Run(inside + "systemctl is-active idle.target")
		if err == nil {
			break
		}
		if time.Now().After(deadline) {
			r.Fatal(err)
		}
	}
	install := inside + "dpkg --force-confold --force-unsafe-io -i " + packages
	peer := r.peer(slowTimers + theirs)
	r.run(r.near, install+"/first.deb", inside+"cp "+a.Dir+"/config.yaml /etc/bfd-agent/",
		inside+"systemctl start bfd-agent")
	a.steady("")
	peer.steady("")
	before := a.sessions("")
	r.contains(r.ingress(r.near, "bfd-pacer1")[0].name, "bfd-agent/1")

	r.run(r.near, install+"/present.deb")
	r.contains(r.ingress(r.near, "bfd-pacer1")[0].name, "bfd-agent/2")
	a.steady("")
	expectUndisturbed(a, peer)
	a.expectSameSessions(before)

	r.run(r.near, inside+"dpkg -r bfd-agent")
	peer.expectShutDown()
	r.expectClean(r.near)
}
