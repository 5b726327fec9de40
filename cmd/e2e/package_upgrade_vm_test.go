//go:build vm

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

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

// .ci/packages builds a package of each release, and of the working tree.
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

	all, err := releases()
	r.must(err)
	for _, next := range append(slices.Clone(all[1:]), release{name: "present"}) {
		r.run(r.near, install+"/"+next.name+".deb")
		r.contains(r.ingress(r.near, "bfd-pacer1")[0].name, "bfd-agent/2")
		a.steady("")
		expectUndisturbed(a, peer)
		a.expectSameSessions(before)
	}

	r.run(r.near, inside+"dpkg -r bfd-agent")
	peer.expectShutDown()
	r.expectClean(r.near)
}
