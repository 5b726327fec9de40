package main

import (
	"syscall"
	"testing"
)

func TestTheFirstReleaseReadsChangesWithoutProfiles(t *testing.T) {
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
	if s := a.ofFirstRelease().start().session(far4); s.GetConfigured().GetMultiplier() != 8 {
		t.Errorf("the first release has %v", s)
	}
}
