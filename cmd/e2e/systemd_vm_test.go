//go:build vm

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
)

// systemdWith boots a systemd that has the packaged unit, with more flags, and returns its systemctl.
// It has a cgroup and run-time directories of its own, named after the test.
func (a daemon) systemdWith(flags string) (systemctl func(verb string) error) {
	r := a.r
	r.Helper()
	unit, err := os.ReadFile("../bfd-agent/packaging/bfd-agent.service")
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
