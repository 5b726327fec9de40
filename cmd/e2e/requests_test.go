package e2e

import (
	"fmt"
	"os/exec"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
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

func TestCheck(t *testing.T) {
	r := newRig(t, "auto")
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
	r.must(r.cable.Cut())
	expect(1, far4)
	r.must(r.cable.Mend())
	expect(0, far4)
	expect(1, far4, "--hold-down", "1h")
	peer.ctl("shutdown", near4)
	expect(3, far4)
	expect(0, far4, "--admin-down-ok")
}
