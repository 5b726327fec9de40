package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// A machine runs Debian's FRR as it is installed, by its own scripts and in its usual places. Those are
// in a mount namespace, and its daemons in a PID namespace, so they end with the test.
type machine struct {
	*rig
	etc  string
	init *lab.Process
}

func (r *rig) machine() machine {
	r.Helper()
	labtest.NeedPrograms(r, "frrinit.sh", "frr-reload.py", "prometheus-frr-exporter", "nsenter")
	m := machine{rig: r, etc: r.dir()}
	m.init = r.start(r.near, exec.Command("unshare", "--pid", "--kill-child", "--mount-proc", "bash", "-ec", `
		cp -a /etc/frr/. "$0"; mount --bind "$0" /etc/frr
		for dir in /run /var/log/frr /var/tmp; do mount -t tmpfs none $dir; done
		echo ready; sleep infinity & wait`, m.etc))
	r.awaitOutput(m.init, "ready")
	return m
}

func (m machine) command(args ...string) *exec.Cmd {
	cmd := exec.Command("nsenter", fmt.Sprintf("--pid=/proc/%d/ns/pid_for_children", m.init.PID()),
		fmt.Sprintf("--mount=/proc/%d/ns/mnt", m.init.PID()))
	cmd.Args = append(cmd.Args, args...)
	return cmd
}

// try runs a script. Its output goes through a file, since the daemons that it starts would keep a pipe open.
func (m machine) try(script string) (string, error) {
	m.Helper()
	out, err := os.CreateTemp(m.etc, "output")
	m.must(err)
	defer out.Close()
	cmd := m.command("sh", "-ec", script)
	cmd.Stdout = out
	cmd.Stderr = out
	err = m.start(m.near, cmd).Wait()
	text, readErr := os.ReadFile(out.Name())
	m.must(readErr)
	return string(text), err
}

func (m machine) sh(script string) string {
	m.Helper()
	text, err := m.try(script)
	if err != nil {
		m.Fatalf("%s: %v: %s", script, err, text)
	}
	return text
}

func (m machine) launchAgent(a daemon, flags ...string) {
	m.Helper()
	a.Process = m.start(m.near, m.command(a.Command(flags...).Args...))
	m.awaitOutput(a.Process, "msg=ready")
}

// stopAgent signals the agent itself, since nsenter passes no signal on.
func (m machine) stopAgent(a daemon, signal syscall.Signal) {
	m.Helper()
	child, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", a.PID()))
	m.must(err)
	pid, err := strconv.Atoi(strings.TrimSpace(string(child)))
	m.must(err)
	m.must(syscall.Kill(pid, signal), a.Wait())
}

// awaitSection waits until the bfd section of what a command prints is the one that is wanted.
func (m machine) awaitSection(command, want string) {
	m.Helper()
	m.eventually("this from "+command+":\n"+want, func() bool {
		time.Sleep(100 * time.Millisecond) // vtysh is slow to start
		text, _ := m.try(command)
		return bfdSection.FindString(text) == want
	})
}

func (m machine) awaitExported(lines ...string) {
	m.Helper()
	m.eventually(fmt.Sprintf("the exporter to have %q", lines), func() bool {
		time.Sleep(100 * time.Millisecond)
		_, text := m.get("http://127.0.0.1:9342/metrics")
		return !slices.ContainsFunc(lines, func(line string) bool { return !strings.Contains(text, line+"\n") })
	})
}

func TestTheMoveFromBFDDAndTheWayBack(t *testing.T) {
	const (
		running = "vtysh -c 'show running-config'"
		spare   = " peer 2001:db8::2 local-address 2001:db8::1\n  profile test\n exit\n !\n"
		section = "bfd\n profile test\n  detect-multiplier 15\n  transmit-interval 100\n exit\n !\n" +
			" peer 192.0.2.2 local-address 192.0.2.1 interface eth0\n  profile test\n exit\n !\n" + spare + "exit\n"
		useBFD = " isis bfd\n isis bfd profile test\n"
	)
	r := newRig(t, "ebpf")
	m := r.machine()
	theirs := r.suite(r.far, installedFRR)
	theirs.launch("bfdd", farPeers)
	theirs.launch("isisd", fmt.Sprintf(boxISIS, 2)+useBFD)
	isis := adjacency{daemon: "isisd", command: "show isis neighbor", up: " Up "}
	configure := func(section string) {
		r.write(m.etc+"/frr.conf", "frr defaults traditional\nservice integrated-vtysh-config\n"+
			fmt.Sprintf(boxISIS, 1)+useBFD+"exit\n"+section)
	}
	works := func(section string) {
		r.Helper()
		m.awaitSection(running, section)
		theirs.await(isis, 1)
		m.awaitExported(`frr_collector_up{collector="bfd"} 1`,
			fmt.Sprint("frr_bfd_peer_count ", strings.Count(section, "peer")),
			`frr_bfd_peer_state{local="192.0.2.1",peer="192.0.2.2"} 1`)
	}
	configure(section)
	m.sh("sed -i 's/^bfdd=no/bfdd=yes/; s/^isisd=no/isisd=yes/' /etc/frr/daemons; frrinit.sh start")
	exporter := r.start(r.near, m.command("prometheus-frr-exporter", "--web.listen-address=127.0.0.1:9342",
		"--no-collector.bgp", "--no-collector.ospf"))
	r.awaitOutput(exporter, "Listening on")
	works(section)

	// FRR starts first, so the agent misses what it sends.
	m.sh("sed -i 's/^bfdd=yes/bfdd=no/' /etc/frr/daemons; frrinit.sh restart")
	m.awaitSection(running, "")
	a := m.prepare(m.near, m.hal, "")
	m.launchAgent(a, "--frr-zebra", "unix:/run/frr/zserv.api", "--frr-vty", "unix:/run/frr/bfdd.vty")
	works(section)
	a.awaitClients("frr-isisd frr-peer", "frr-peer")
	r.contains(a.ctl("show", "config"), "frr-profiles: test", "frr-peers: 192.0.2.2@eth0")
	m.sh("vtysh -c 'write memory'")
	m.awaitSection("cat /etc/frr/frr.conf", section)
	const asUser = "setpriv --reuid nobody --regid nogroup %s /usr/bin/python3 -c " +
		`'import socket; socket.socket(socket.AF_UNIX).connect("/run/frr/bfdd.vty")'`
	m.sh("chmod 755 /run/frr; " + fmt.Sprintf(asUser, "--groups frrvty"))
	refusal, _ := m.try(fmt.Sprintf(asUser, "--clear-groups"))
	r.contains(refusal, "Permission denied")

	changed := strings.Replace(section, "multiplier 15", "multiplier 16", 1)
	configure(changed)
	m.sh("frrinit.sh reload")
	works(changed)
	a.neverFlapped(far6)

	// The neighbour's own timer is 100 s, and the detection time 4.8 s.
	a.steady(far4)
	m.sh("frrinit.sh stop")
	theirs.await(isis, 0)
	a.awaitClients()
	r.contains(theirs.peek("bfdd", "show bfd peer 192.0.2.1 interface eth0"), "Remote diagnostics: path down")

	// The agent runs first, as after a boot, and a peer has left the file.
	shorter := strings.Replace(changed, spare, "", 1)
	configure(shorter)
	m.sh("rm -r /run/frr; frrinit.sh start")
	works(shorter)

	m.stopAgent(a, syscall.SIGTERM)
	m.sh("sed -i 's/^bfdd=no/bfdd=yes/' /etc/frr/daemons; frrinit.sh restart")
	works(shorter)
}
