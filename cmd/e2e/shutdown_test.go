package e2e

import (
	"strings"
	"syscall"
	"testing"
)

func TestDrainingASessionThatOnlyARouteAsksFor(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		a := r.agent(timers + "routes: [{prefix: 203.0.113.0/24, via: 192.0.2.2, on-admin-down: withdraw}]")
		r.peer(timers + toNear)
		awaitRoute := func(text string) {
			r.eventually("show routes to say "+text, func() bool {
				return strings.Contains(a.ctl("show", "routes"), text)
			})
		}
		awaitRoute("yes")
		r.contains(a.ctl("shutdown", far4), "shut down 192.0.2.2@eth0")
		awaitRoute("no: its session is shut down")
		r.contains(a.ctl("show", "config"), "shutdowns: 192.0.2.2@eth0")
		for _, signal := range []syscall.Signal{syscall.SIGUSR2, syscall.SIGKILL, syscall.SIGTERM} {
			a.stop(signal)
			a.start()
			if s := a.session(far4); s.GetState() != adminDown {
				r.Errorf("after %v the session is %v", signal, s)
			}
		}
		a.ctl("enable", far4)
		awaitRoute("yes")
	})
}

func TestEnablingASessionWhoseClientHasYetToReturn(t *testing.T) {
	r := newRig(t, "ebpf")
	a := r.agent(timers + "client-grace: 1h")
	r.peer(timers + toNear)
	client := r.start(r.near, a.Ctl("request", far4))
	a.steady(far4)
	a.ctl("shutdown", far4)
	client.Kill()
	a.stop(syscall.SIGUSR2)
	a.start()
	a.await(far4, adminDown)
	a.ctl("enable", far4)
	a.await(far4, up)
}
