package vty

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/frrconf"
	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestShowHasEverySession(t *testing.T) {
	run(t, "sessions: [{peer: 10.0.1.2, interface: eth1}]", func(r *rig) {
		r.vtysh("conf t", "bfd", "peer 10.0.0.2", "label core", "transmit-interval 250")
		simtest.Pass(time.Minute + 3*time.Second)
		text := r.vtysh("sh bfd pe j")
		var peers []peer
		labtest.Must(t, json.Unmarshal([]byte(text), &peers))
		var got []string
		for _, p := range peers {
			got = append(got, fmt.Sprintln(p.heading, p.Status, p.Type, p.TX, p.RX))
		}
		const want = "{false 10.0.0.2  default  core} up configured 250 300\n" +
			"{false 10.0.1.2  default eth1 } up configured 200 200\n"
		if strings.Join(got, "") != want {
			t.Errorf("got %q", got)
		}
		r.contains(text, `"status":"up"`)
		r.contains(r.vtysh("bfd", "do show bfd peer core"), "BFD Peer:\n\tpeer 10.0.0.2 vrf default\n", "1 minute(s), ")
		r.contains(r.vtysh("sh bfd pe br"), "Session count: 2", " 10.0.0.1 ")
		filtered := r.vtysh("show bfd peers | include Status|label")
		if filtered != "\t\tlabel: core\n\t\tStatus: up\n\t\tStatus: up\n" {
			t.Errorf("the filter leaves %q", filtered)
		}
		r.contains(r.vtysh("show bfd peer 10.0.1.2 i eth1 counters json"), "{\n  \"multihop\":false", `"session-up":1`)
		r.contains(r.vtysh("show bfd vrf red peers json"), "[]")
		r.vtysh("clear bfd peer 10.0.0.2 counters")
		for _, absent := range []string{"peer 10.0.0.2 multihop", "vrf red peer 10.0.0.2", "peer 10.0.1.2 in eth0",
			"peer x"} {
			if text, result := r.connect().try("show bfd " + absent); result != failed ||
				!strings.Contains(text, "Unable to") {
				t.Errorf("%q gives %d: %s", absent, result, text)
			}
		}
	})
}

func TestClearedCountersStartAtZero(t *testing.T) {
	s := &status.Status{Demand: &status.Demand{}, Tally: status.Tally{Ups: 2}}
	s.State = wire.Up
	cleared := hal.Counters{Sent: 10, Received: 20}
	for now, want := range map[uint64]uint64{25: 5, 7: 7} {
		got := countersOf(s, &frrconf.Document{}, hal.Counters{Sent: now, Received: now}, cleared)
		if got.Received != want || got.Downs != 1 {
			t.Errorf("at %d the counters are %+v", now, got)
		}
	}
}

func TestANewPeerWaitsForItsOtherLines(t *testing.T) {
	run(t, "", func(r *rig) {
		c := r.connect()
		c.send("conf t", "bfd", "peer 10.0.0.2", "receive-interval 400")
		r.vtysh("bfd", "profile other", "exit")
		r.expect()
		text, result := c.try("authentication algorithm meticulous")
		if result != failed || !strings.Contains(text, "HMAC") {
			t.Errorf("got %d: %s", result, text)
		}
		simtest.Pass(settleTime)
		r.expect("10.0.0.2 admin-down")
		r.contains(r.keeper.problem.get().Error(), "peer 10.0.0.2 wants authentication")

		c.send("no authentication algorithm meticulous")
		simtest.Pass(keyHoldTime)
		r.keeper.review(time.Now(), false)
		settle()
		r.expect("10.0.0.2 up")
		labtest.Must(t, r.keeper.problem.get())
	})
}

func TestALineForABlockThatIsNotOpenFails(t *testing.T) {
	run(t, "", func(r *rig) {
		c := r.connect()
		c.send("enable", "end", "log syslog", "no log stdout", "password sesame", "debug bfd peer", "terminal monitor")
		for _, line := range []string{"authentication key-chain site", "no shutdown", "peer 10.0.0.2",
			"key-string sesame"} {
			if _, result := c.try(line); result != failed {
				t.Errorf("%q is ignored", line)
			}
		}
	})
}

func TestAFileCountsOnlyWhole(t *testing.T) {
	run(t, "", func(r *rig) {
		hung := r.connect()
		hung.send("XFRR_start_configuration", "bfd", " peer 10.0.0.2\n", " exit\n")
		r.sendFile("log syslog\nbfd\n peer 10.0.1.2\n exit\nexit\nline vty\nexit\n")
		simtest.Pass(time.Hour)
		hung.close()
		r.expect("10.0.1.2 up")
	})
}

func TestAClientThatMisbehavesHarmsNoOther(t *testing.T) {
	run(t, "", func(r *rig) {
		_, err := r.connect().conn.Write([]byte("show bfd peers\x00")) // and never reads
		labtest.Must(t, err)
		text, result := r.connect().try(strings.Repeat("x", maxCommand))
		if result != failed || !strings.Contains(text, "limit of 8192") {
			t.Errorf("got %d: %s", result, text)
		}
		r.vtysh("bfd", "peer 10.0.0.2")
		settle()
		r.expect("10.0.0.2 up")
	})
}

func TestShowConfigNamesFRR(t *testing.T) {
	run(t, "", func(r *rig) {
		r.sendFile("key chain site\n key 1\n  key-string sesame\n  cryptographic-algorithm cleartext\n" +
			"bfd\n profile fast\n  receive-interval 50\n exit\n peer 10.0.0.2\n  authentication key-chain site\n")
		var text string
		for d := range r.store.Config().Describe(nil) {
			text += fmt.Sprintln(d)
		}
		r.contains(text, "frr-profiles fast [{rx 50ms false {frr 0 }}", "frr-peers 10.0.0.2", "{auth-secret  true {frr")
		text += r.vtysh("do write terminal") + r.vtysh("show bfd peers json") + r.vtysh("show bfd peers")
		r.contains(text, "  authentication key-chain site\n", `"cryptoName":"simple-password"`)
		if strings.Contains(text, "sesame") {
			t.Errorf("the secret is in:\n%s", text)
		}
	})
}

func FuzzQuestion(f *testing.F) {
	f.Add("vrf red peer 192.0.2.2 multihop local-address 192.0.2.1 counters json")
	f.Fuzz(func(t *testing.T, text string) {
		q, err := parseQuestion(frrconf.Split(text))
		if err == nil && q.path != nil && q.label != "" {
			t.Errorf("%q is for a path and a label", text)
		}
	})
}
