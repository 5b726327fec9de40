package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// fails checks that the agent, with more flags, ends with an error.
func (a daemon) fails(message string, flags ...string) {
	a.r.Helper()
	p := a.r.start(a.Host, a.Command(flags...))
	a.r.awaitOutput(p, message)
	if p.Wait() == nil {
		a.r.Errorf("with %v it exited with 0", flags)
	}
}

func TestStartUpErrorsSayWhatToDo(t *testing.T) {
	r := newRig(t, "software")
	a := r.prepare(r.near, "software",
		"sessions:\n  - {peer: 192.0.2.2, multiplir: 3}\n  - {peer: 192.0.2.3, tx: 50}\n")
	a.fails(`config.yaml:2: unknown key "multiplir"; did you mean "multiplier"?`)
	a.fails(`config.yaml:3: tx: "50" needs a unit`, "--check")
	r.must(a.Configure(toFar))
	a.fails("not one of auto", "--hal", "asic")
	a.fails("without authentication", "--gnmi-listen", near4+":9339")
	a.fails("is no socket", "--socket", a.Dir+"/config.yaml")
	a.refuses("show sessions", "no agent is running at")
	a.refuses("show session", "Usage: bfdctl show session PEER")

	labtest.NeedPrograms(t, "setpriv")
	powerless := func(flags ...string) *lab.Process {
		return r.start(r.near,
			exec.Command("setpriv", append([]string{"--bounding-set=-all"}, a.Command(flags...).Args...)...))
	}
	r.awaitOutput(powerless(), "run as root, or with CAP_NET_RAW")
	r.must(powerless("--check").Wait())

	var taken net.PacketConn
	r.must(r.near.Do(func() (err error) {
		taken, err = net.ListenPacket("udp4", ":3784")
		return err
	}))
	a.fails("UDP port 3784 is taken: stop the other BFD daemon")
	r.must(taken.Close())

	a.start()
	if info, err := os.Stat(a.Socket()); err != nil || info.Mode().Perm() != 0o660 {
		t.Errorf("the socket is %v, %v", info, err)
	}
	a.Host = r.far
	a.fails("give each agent its own socket", "--state-dir", r.dir())
}

func TestOnlyFastSessionsRunInRealTime(t *testing.T) {
	r := newRig(t, "software")
	labtest.NeedRoot(t)
	a := r.agent(timers + toFar)
	r.peer("defaults: {rx: 1ms, multiplier: 50}\n" + toNear)
	for _, tx := range []string{"100ms", "50ms", "100ms"} {
		a.reload("defaults: {multiplier: 50, tx: " + tx + "}\n" + toFar)
		a.steady("")
		r.eventually("the scheduling class for "+tx, func() bool {
			classes := r.run(r.near, fmt.Sprint("ps -L -o cls= -p ", a.PID()))
			return strings.Contains(classes, "FF") == (tx == "50ms" && runtime.NumCPU() > 1)
		})
	}
}

func TestSystemdIsNotified(t *testing.T) {
	r := newRig(t, "software")
	a := r.prepare(r.near, "software", toFar)
	conn, err := net.ListenPacket("unixgram", a.Dir+"/notify")
	r.must(err)
	defer conn.Close()
	r.must(conn.SetDeadline(time.Now().Add(labtest.Patience)))
	await := func(state string) {
		t.Helper()
		buf := make([]byte, 256)
		for {
			n, _, err := conn.ReadFrom(buf)
			r.must(err)
			if string(buf[:n]) == state {
				return
			}
		}
	}
	a.Env = append(a.Env, "NOTIFY_SOCKET="+a.Dir+"/notify", "WATCHDOG_USEC=600000")
	a.start()
	await("READY=1")
	await("WATCHDOG=1")
	r.must(a.Signal(syscall.SIGHUP))
	await("RELOADING=1")
	await("READY=1")
	r.must(a.Signal(syscall.SIGINT))
	await("STOPPING=1")
	r.must(a.Wait())
}

func TestAStuckLogReaderHoldsNothingUp(t *testing.T) {
	r := newRig(t, "software")
	config := timers + "sessions:\n  - {peer: 192.0.2.2}\n"
	for i := range 2000 { // each logs that it cannot run, which fills the pipe
		config += fmt.Sprintf("  - {peer: 10.0.%d.%d, interface: absent}\n", i>>8, i&255)
	}
	a := r.prepare(r.near, "software", config)
	unread, stderr, err := os.Pipe()
	r.must(err)
	defer unread.Close()
	defer stderr.Close()
	cmd := a.Command()
	cmd.Stderr = stderr
	a.Process = r.start(r.near, cmd)
	r.peer(timers + toNear).steady("")
	a.stop(syscall.SIGTERM)
}
