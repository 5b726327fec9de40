package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestRequestedSessions(t *testing.T) {
	r := newRig(t, "ebpf")
	a := r.agent(timers)
	peer := r.peer(timers + toNear)
	slow := r.start(r.near,
		a.Ctl("request", far4, "--client", "slow", "--tx", "300ms", "--rx", "300ms", "--grace", "1s"))
	r.awaitOutput(slow, "Up  usable")
	fast := r.start(r.near,
		a.Ctl("request", far4, "--interface", "eth0", "--client", "fast", "--tx", "150ms", "--grace", "0s", "--json"))
	r.awaitOutput(fast, `"state":"up"`)
	sendsEvery := func(want time.Duration, clients ...string) {
		a.awaitThat("", fmt.Sprint("at ", want, " for ", clients), func(s *api.Session) bool {
			return s.GetProtocol().GetTxInterval().AsDuration() == want && slices.Equal(s.GetClients(), clients)
		})
	}
	sendsEvery(150*time.Millisecond, "fast", "slow")
	fast.Kill()
	sendsEvery(300*time.Millisecond, "slow")
	a.refuses("delete "+far4, "belongs to slow")
	a.refuses("request 192.0.2.9 --tx 90s", "allowed range")

	// The client finds the next agent by itself.
	a.stop(syscall.SIGUSR2)
	a.start()
	sendsEvery(300*time.Millisecond, "slow")
	peer.neverFlapped("")
	r.must(r.cable.Cut())
	r.awaitOutput(slow, "Down  failed")
	slow.Kill()
	r.eventually("the session to end with its last client", func() bool { return len(a.sessions("")) == 0 })
}

func TestTheClientsExample(t *testing.T) {
	r := newRig(t, "software")
	a := r.prepare(r.near, "software", timers)
	example := r.start(r.near, exec.Command(a.Bin+"/example", "-socket", a.Socket(), far4))
	a.start()
	r.peer(timers + toNear)
	r.awaitOutput(example, "use the path")
	r.must(r.cable.Cut())
	r.awaitOutput(example, "use the path\navoid the path")
}

func TestCheckAndKeepalived(t *testing.T) {
	r := newRig(t, "auto")
	labtest.NeedPrograms(t, "keepalived")
	a, peer := r.pair("")
	expect := func(want int, args ...string) {
		t.Helper()
		r.eventually(fmt.Sprint("check ", args, " to exit with ", want), func() bool {
			_, status := a.tryCtl(append([]string{"check"}, args...)...)
			return status == want
		})
	}
	expect(0, far4)
	expect(2, "192.0.2.99")
	expect(2)
	dir := r.dir()
	config := fmt.Sprintf(`global_defs {
  script_user root
}
vrrp_script uplink {
  script "/usr/bin/env %s %s"
  interval 1
  timeout 10
}
vrrp_instance gateway {
  interface eth0
  virtual_router_id 7
  version 3
  advert_int 0.1
  virtual_ipaddress {
    192.0.2.254/24
  }
  track_script {
    uplink
  }
}
`, a.Env[0], a.Ctl("check", far4, "--admin-down-ok"))
	r.must(os.WriteFile(dir+"/keepalived.conf", []byte(config), 0o600))
	r.start(r.near, exec.Command("keepalived", "--dont-fork", "--log-console", "--no-syslog", "--vrrp", "-f",
		dir+"/keepalived.conf", "-p", dir+"/pid", "-r", dir+"/vrrp.pid"))
	awaitAddress := func(present bool) {
		t.Helper()
		r.eventually("the virtual address", func() bool {
			return strings.Contains(r.run(r.near, "ip address"), "192.0.2.254") == present
		})
	}
	awaitAddress(true)
	r.must(r.cable.Cut())
	expect(1, far4)
	awaitAddress(false)
	r.must(r.cable.Mend())
	awaitAddress(true)
	expect(1, far4, "--hold-down", "1h")
	peer.ctl("shutdown", near4)
	expect(3, far4)
	expect(0, far4, "--admin-down-ok")
}
