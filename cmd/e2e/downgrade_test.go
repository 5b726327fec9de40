package e2e

import (
	"syscall"
	"testing"
)

func TestEarlierReleasesReadTheStateOnceAllIsEnabled(t *testing.T) {
	fromEachRelease(t, func(t *testing.T, old release) {
		r := newRig(t, "software")
		a := r.agent("routes: [{prefix: 203.0.113.0/24, via: 192.0.2.2}]")
		a.ctl("add", "192.0.2.9")
		a.ctl("shutdown", far4)
		a.ctl("enable", far4)
		a.stop(syscall.SIGTERM)
		a.of(old).start()
		a.ctl("delete", "192.0.2.9")
	})
}

func TestEarlierReleasesReadChangesWithoutProfiles(t *testing.T) {
	fromEachRelease(t, func(t *testing.T, old release) {
		r := newRig(t, "software")
		a := r.agent("profiles: [{name: slow, multiplier: 9}]")
		a.refuses("add "+far4+" --profile fast", `no profile named "fast"`)
		a.ctl("add", far4, "--profile", "slow")
		if s := a.session(far4); s.GetConfigured().GetMultiplier() != 9 {
			t.Errorf("the session is %v", s)
		}
		a.ctl("delete", far4)
		a.ctl("add", far4, "--multiplier", "8")
		a.stop(syscall.SIGTERM)

		r.must(a.Configure(""))
		if s := a.of(old).start().session(far4); s.GetConfigured().GetMultiplier() != 8 {
			t.Errorf("the first release has %v", s)
		}
	})
}
