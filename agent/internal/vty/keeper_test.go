package vty

import (
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

const (
	first     = "bfd\n peer 10.0.0.2\n exit\nexit\n"
	second    = "bfd\n peer 10.0.1.2\n exit\nexit\n"
	firstUp   = "10.0.0.2 up"
	secondUp  = "10.0.1.2 up"
	zebraAway = true
)

func (r *rig) boot() {
	r.launch("zebra", "staticd")
	r.sendFile(first + second)
	settle()
	r.expect(firstUp, secondUp)
}

func TestRestartsLoseNothing(t *testing.T) {
	run(t, "", func(r *rig) {
		r.boot()
		r.stop()
		r.start()
		for _, daemon := range []string{"zebra", "staticd", "zebra"} {
			r.kill(daemon)
			r.keeper.review(time.Now(), zebraAway)
			r.launch(daemon)
			r.sendFile(first)
		}
		simtest.Pass(time.Hour)
		r.expect(firstUp, secondUp)
		if n := r.world.Flaps(0) + r.world.Flaps(1); n != 0 {
			t.Errorf("the gateways saw %d flaps", n)
		}
	})
}

func TestPeersFailWithFRRAndReturnAsItsFileHasThem(t *testing.T) {
	for name, agentSeesIt := range map[string]bool{"beside the agent": true, "while it is away": false} {
		t.Run(name, func(t *testing.T) {
			run(t, "", func(r *rig) {
				r.boot()
				r.kill("zebra", "staticd")
				if agentSeesIt {
					r.keeper.review(time.Now(), zebraAway)
					r.expect()
					if r.world.Flaps(0) != 1 {
						t.Error("the gateway saw no failure")
					}
				}
				r.stop()
				r.launch("zebra", "staticd")
				r.start()
				r.sendFile(second)
				settle()
				r.expect(secondUp)
				r.sendFile(first)
				settle()
				r.expect(firstUp, secondUp)
			})
		})
	}
}

func TestAStartThatTheAgentSeesBeginsWithoutPeers(t *testing.T) {
	run(t, "", func(r *rig) {
		r.boot()
		r.kill("zebra", "staticd")
		r.keeper.review(time.Now(), zebraAway)
		r.launch("zebra")
		if running := r.vtysh("do write terminal"); running != "" {
			t.Errorf("this runs:\n%s", running)
		}
		r.expect()
	})
}

// frr-reload.py reads what runs, and sends only the difference.
func TestADifferenceReplacesNothing(t *testing.T) {
	run(t, "", func(r *rig) {
		r.boot()
		r.kill("zebra", "staticd")
		r.launch("zebra", "staticd")
		r.vtysh("do write terminal")
		r.sendFile(second)
		r.expect(firstUp, secondUp)
	})
}

func TestFRRsFileIsReadAtItsStart(t *testing.T) {
	run(t, "", func(r *rig) {
		r.boot()
		r.stop()
		r.frr.configDir = r.dir
		labtest.Must(t, os.WriteFile(filepath.Join(r.dir, "frr.conf"), []byte(second), 0o600))
		r.start()
		r.expect(firstUp, secondUp)

		r.stop()
		r.kill("zebra", "staticd")
		r.launch("zebra")
		r.start()
		r.expect(secondUp)
	})
	for socket, want := range map[string]string{
		"/run/frr/bfdd.vty": "/etc/frr", "/var/run/frr/red/bfdd.vty": "/etc/frr/red", "/tmp/frr/bfdd.vty": "",
	} {
		if got := installationOf(socket).configDir; got != want {
			t.Errorf("the files for %s are in %q", socket, got)
		}
	}
}

func TestTheFirstFormatOpens(t *testing.T) {
	saved, err := os.ReadFile("testdata/frr-v1.json")
	labtest.Must(t, err)
	run(t, "", func(r *rig) {
		r.stop()
		labtest.Must(t, os.WriteFile(r.keeper.path, saved, 0o600))
		r.start()
		r.keeper.mu.Lock()
		r.keeper.saveLocked()
		r.keeper.mu.Unlock()
		again, err := os.ReadFile(r.keeper.path)
		labtest.Must(t, err)
		if frr := r.store.Config().FRR; string(again) != string(saved) || !frr.Profiles[0].Auth.Signs() {
			t.Errorf("it is written back as:\n%s", again)
		}
	})
}

func TestAFileThatCannotBeReadIsKept(t *testing.T) {
	for _, content := range []string{`{"version": 2}`, `{"vers`} {
		run(t, "", func(r *rig) {
			r.stop()
			labtest.Must(t, os.WriteFile(r.keeper.path, []byte(content), 0o600))
			r.start()
			r.boot()
			if kept, _ := os.ReadFile(r.keeper.path + ".unread"); string(kept) != content {
				t.Errorf("%q is kept", kept)
			}
		})
	}
}

func TestAChangeHoldsWhileTheDiskFails(t *testing.T) {
	run(t, "", func(r *rig) {
		obstacle := r.keeper.path + ".new"
		labtest.Must(t, os.Mkdir(obstacle, 0o700))
		r.contains(r.vtysh("bfd", "peer 10.0.0.2", "exit"), "not saved")
		labtest.Must(t, os.Remove(obstacle))
		r.keeper.review(time.Now(), false)
		labtest.Must(t, r.keeper.problem.get())
		r.stop()
		r.start()
		settle()
		r.expect(firstUp)
	})
}

func TestKeysFollowTheirLifetimes(t *testing.T) {
	run(t, "", func(r *rig) {
		start := time.Now().Add(time.Hour).Format("15:04:05 Jan 2 2006")
		r.sendFile("key chain site\n key 1\n  key-string sesame\n  cryptographic-algorithm cleartext\n" +
			"  send-lifetime " + start + " infinite\nbfd\n peer 10.0.0.9\n  authentication key-chain site\n")
		r.expect("10.0.0.9 admin-down")
		simtest.Pass(time.Hour)
		r.keeper.review(time.Now(), false)
		r.expect("10.0.0.9 down")
	})
}

func (r *rig) expectAuth(want wire.AuthType) {
	r.Helper()
	synctest.Wait()
	if got := r.manager.View().Sessions[0].AuthType; got != want {
		r.Errorf("the session has the authentication %v", got)
	}
}

const signed = "key chain site\n key 1\n  key-string sesame\n  cryptographic-algorithm cleartext\n" +
	"bfd\n profile signed\n  authentication key-chain site\n exit\n peer 10.0.0.2\n  profile signed\n"

func TestKeysOutlastTheStepsOfAReload(t *testing.T) {
	for _, removal := range [][]string{
		{"bfd", "profile signed", "no authentication key-chain site"},
		{"bfd", "peer 10.0.0.2", "no profile signed"},
		{"bfd", "no profile signed"},
	} {
		run(t, "", func(r *rig) {
			r.sendFile(signed)
			r.vtysh(removal...)
			simtest.Pass(keyHoldTime - time.Millisecond)
			r.vtysh("bfd", "profile other")
			r.expectAuth(wire.SimplePassword)
			simtest.Pass(time.Millisecond)
			r.keeper.review(time.Now(), false)
			r.expectAuth(wire.NoAuth)
		})
	}
}

func TestASessionThatOutlastsFRRKeepsItsKeys(t *testing.T) {
	run(t, "sessions: [{peer: 10.0.0.2}]", func(r *rig) {
		r.launch("zebra", "staticd")
		r.sendFile(signed)
		r.kill("zebra", "staticd")
		r.keeper.review(time.Now(), zebraAway)
		r.expectAuth(wire.SimplePassword)
		if clients := r.manager.View().Sessions[0].ClientNames(); len(clients) != 1 {
			t.Errorf("the clients are %q", clients)
		}
	})
}
