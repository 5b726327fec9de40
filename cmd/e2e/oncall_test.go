package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

const signedTimers = "defaults: {tx: 100ms, rx: 100ms, multiplier: 6, " +
	"auth: {type: meticulous-keyed-sha1, key-id: %d, secret: sesame}}\n"

func (a daemon) expectStatus(want int, parts ...string) {
	a.r.Helper()
	out, status := a.tryCtl("status")
	if status != want {
		a.r.Errorf("status exits with %d, want %d: %s", status, want, out)
	}
	a.r.contains(out, parts...)
}

func TestTheHistoryOfAKeyThatWentTooEarlyOutlivesACrash(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		const more = "sessions: [{peer: 192.0.2.2, name: isp}]\nroutes: [{prefix: 203.0.113.0/24, session: isp}]\n"
		a := r.agent(fmt.Sprintf(signedTimers, 7) + more)
		r.peer(fmt.Sprintf(signedTimers, 7) + toNear)
		a.steady(far4)
		r.contains(a.ctl("show", "sessions", "--json"), `"remote_key_id": 7`, `"key_id": 7`)
		a.expectStatus(0, "1 Up", "No problems")

		a.reload(fmt.Sprintf(signedTimers, 8) + more)
		a.await(far4, down)
		r.contains(a.ctl("show", "session", "isp"), "signs with, which is 7", "we sign with 8")
		r.awaitOutput(a.Process, `msg="session down" peer=192.0.2.2 name=isp`)
		r.eventually("the route to be recorded", func() bool { return strings.Contains(a.ctl("history"), "withdrawn") })
		a.stop(syscall.SIGKILL)
		a.expectStatus(2, "no agent")
		r.contains(a.ctl("history", "isp", "--since", "1h"), "auth-key-id), by ", "which is 7",
			"this end gave up first",
			"route withdrawn: 203.0.113.0/24", "Summary: 1 failure")
		r.contains(a.ctl("history", far4, "--json"), `"from":"up","to":"down"`, `"dropped":"auth-unknown-key"`)

		a = a.start()
		r.contains(a.ctl("history"), "did not stop in order")
		r.contains(a.ctl("show", "session", far4), "Up -> Down: nothing valid")
		r.must(a.Configure(""))
		r.contains(a.ctl("reload", "--dry-run"), "removed route 203.0.113.0/24", "removed 1 route", "file is empty")
		r.contains(a.ctl("reload"), "removed 1 session, removed 1 route", "file is empty")
		r.awaitOutput(a.Process, "removed 1 route")
		a.expectStatus(0, "192.0.2.2 (isp) on eth0 failed", "was deleted before it was Up again")

		files, _ := filepath.Glob(a.Dir + "/state/journal/*")
		for _, file := range files {
			content, err := os.ReadFile(file)
			if err != nil || strings.Contains(string(content), "sesame") ||
				strings.Contains(string(content), "736573") {
				r.Errorf("%s has the secret, or %v", file, err)
			}
		}
	})
}

// dropEveryTenth has a host lose those of its BFD packets, which it has to send through its stack.
// The function that it returns ends that, and says how many were lost.
func (r *rig) dropEveryTenth(host *lab.Host) (stop func() uint64) {
	r.run(host, "nft -f "+r.write(r.dir()+"/rules", `table inet lossy { counter lost {}
		chain out { type filter hook output priority 0;
			udp dport 3784 numgen inc mod 10 5 counter name lost drop; }; }`))
	return func() uint64 {
		r.run(host, "nft flush chain inet lossy out")
		count := regexp.MustCompile(`packets (\d+)`).FindStringSubmatch(r.run(host, "nft list counters"))
		lost, _ := strconv.ParseUint(count[1], 10, 64)
		return lost
	}
}

func TestALossyLinkShowsBeforeItFails(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		labtest.NeedPrograms(r, "nft")
		const byStack = "sessions: [{peer: 192.0.2.1, host-stack: true}]\n"
		signed := fmt.Sprintf(signedTimers, 7)
		a := r.agent(signed + toFar)
		r.peer(signed + byStack)
		a.steady(far4)
		stop := r.dropEveryTenth(r.far)
		a.awaitThat(far4, "lossy", func(s *api.Session) bool { return s.GetCounters().GetLost() >= 3 })
		dropped := stop()
		isExact := func(s *api.Session) bool { return s.GetCounters().GetLost() == dropped }
		a.awaitThat(far4, fmt.Sprint("short of ", dropped), isExact)
		a.expectStatus(0, "192.0.2.2 on eth0 is lossy")

		// Neither a restart nor new timers add to that.
		a.stop(syscall.SIGUSR2)
		time.Sleep(detection)
		a = a.start()
		a.reload(strings.ReplaceAll(signed, "100ms", "150ms") + toFar)
		received := a.steady(far4).GetCounters().GetReceived()
		s := a.awaitThat(far4, "heard", func(s *api.Session) bool { return s.GetCounters().GetReceived() > received+3 })
		if !isExact(s) {
			r.Errorf("%d were dropped, and the counters are %v", dropped, s.GetCounters())
		}
		a.neverFlapped(far4)
	})
}

func TestLossWithoutSequenceNumbersIsEstimated(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		labtest.NeedPrograms(r, "nft")
		a := r.agent(timers + toFar)
		r.peer(timers + "sessions: [{peer: 192.0.2.1, host-stack: true}]\n")
		a.steady(far4)
		r.dropEveryTenth(r.far)
		a.awaitThat(far4, "lossy", func(s *api.Session) bool { return s.GetCounters().GetLost() >= 3 })
		r.contains(a.ctl("show", "session", far4), "%, estimated")
	})
}

func TestADrainOutlastsRestarts(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		a, peer := r.pair("routes: [{prefix: 203.0.113.0/24, via: 192.0.2.2}]\n")
		installed := func() bool { return strings.Contains(r.run(r.near, "ip route"), "203.0.113.0/24") }
		r.eventually("the route", installed)
		a.refuses("drain "+far4, "last next hop for 203.0.113.0/24", "--force")
		r.contains(a.ctl("drain", far4, "--force"), "withdrawn: route 203.0.113.0/24")
		peer.neverFlapped(near4)
		for _, signal := range []syscall.Signal{syscall.SIGUSR2, syscall.SIGKILL, syscall.SIGTERM} {
			a.stop(signal)
			a = a.start()
			a.steady(far4)
			r.contains(a.ctl("show", "routes"), "no: its session is drained")
		}
		a.expectStatus(0, "is drained", "bfdctl undrain 192.0.2.2@eth0")
		if history := a.ctl("history"); strings.Count(history, "route installed") != 1 || installed() {
			r.Errorf("the route has come back:\n%s", history)
		}
		r.contains(a.ctl("undrain", "192.0.2.2@eth0"), "installed: route 203.0.113.0/24")
		r.contains(a.ctl("history", far4), "undrain 192.0.2.2@eth0, by root (uid 0, bfdctl, pid ")
		if !installed() {
			r.Error("the route is not back")
		}
	})
}

func TestStatusNamesAMistypedZebraAndARefusedReload(t *testing.T) {
	r := newRig(t, "software")
	a := r.agent("", "--frr-zebra", "unix:"+r.dir()+"/zsevr.api")
	r.awaitOutput(a.Process, "zebra is out of reach")
	r.must(a.Configure("sesions: []"))
	a.refuses("reload", "sesions")
	a.expectStatus(1, "UNHEALTHY", "zsevr.api", "--frr-zebra", "the last reload was refused")
	out, _ := a.tryCtl("status", "--json")
	var status struct {
		Healthy  bool
		Problems []struct{ Kind string }
	}
	r.must(json.Unmarshal([]byte(out), &status))
	if got := fmt.Sprint(status); got != "{false [{frr} {reload}]}" {
		t.Errorf("the JSON has %s", got)
	}
}

func TestAFullDiskDelaysNoVerdictAndLosesNoRecord(t *testing.T) {
	r := newRig(t, "software")
	labtest.NeedRoot(t)
	a := r.prepare(r.near, r.hal, timers+toFar+"routes: [{prefix: 203.0.113.0/24, via: 192.0.2.2}]\n")
	disk := a.Dir + "/state/journal"
	r.must(os.MkdirAll(disk, 0o700), syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=64k"))
	t.Cleanup(func() { _ = syscall.Unmount(disk, syscall.MNT_DETACH) })
	r.write(disk+"/ballast", strings.Repeat("x", 64<<10))
	a = a.start()
	r.peer(timers + toNear)
	a.steady(far4)
	r.must(r.cable.Cut())
	a.await(far4, down)
	r.eventually("the route to go", func() bool { return !strings.Contains(r.run(r.near, "ip route"), "203.0.113") })
	a.expectStatus(0, "the journal cannot be written", "no space left", "192.0.2.2 on eth0, now Down")
	r.must(os.Remove(disk + "/ballast"))
	r.contains(a.ctl("history"), "started", "route installed", "Up -> Down")
	a.expectStatus(0, "No problems")
}

func TestTabOffersPeersInterfacesAndTypes(t *testing.T) {
	r := newRig(t, "software")
	a := r.agent("sessions: [{peer: 192.0.2.2, interface: wan9, name: isp}, {peer: 192.0.2.3, name: '$(reboot)'}]")
	const noFiles = ":4\n"
	for line, want := range map[string]string{
		"show session ":              "192.0.2.2\n192.0.2.3\nisp\n" + noFiles,
		"drain i":                    "isp\n" + noFiles,
		"history --interface wan":    "wan9\n" + noFiles,
		"add 192.0.2.9 --auth-type ": "none\nsimple\n",
		"top --state ":               "up\n",
		"import frr ":                ":0\n",
	} {
		words := append([]string{"__complete", "--socket", a.Socket()}, strings.Split(line, " ")...)
		out, err := exec.Command(a.Bin+"/bfdctl", words...).Output()
		if err != nil || !strings.HasPrefix(string(out), want) {
			t.Errorf("%q gives %q and %v", line, out, err)
		}
	}
}

func TestTheAgentsHelpFitsAConsole(t *testing.T) {
	t.Parallel()
	for _, command := range []string{"--help", "linecard --help"} {
		out, err := exec.Command(os.Getenv(binVariable)+"/bfd-agent", strings.Fields(command)...).Output()
		if err != nil || len(out) == 0 || regexp.MustCompile(`.{81}`).Match(out) {
			t.Errorf("%s gives %v:\n%s", command, err, out)
		}
	}
}

func TestAFailureByLossOfCarrierEndsWithItsRecovery(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		a := r.agent(timers + toFar)
		r.peer(timers + toNear)
		a.steady(far4)
		r.run(r.near, "ip link set eth0 down")
		a.await(far4, down)
		r.run(r.near, "ip link set eth0 up")
		a.steady(far4)
		r.contains(a.ctl("history", far4), "Summary: 1 failure. Down for", "eth0  Up -> Down")
	})
}

func TestAClockTellsItsLoadAndOwnsUpToLateness(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		a, peer := r.pair("")
		r.eventually("a load", func() bool {
			var backends []struct{ Load float64 }
			r.must(json.Unmarshal([]byte(a.ctl("show", "backends", "--json")), &backends))
			return backends[0].Load > 0 && backends[0].Load < 0.8
		})
		r.contains(a.ctl("status"), ", load ")

		r.must(peer.Signal(syscall.SIGSTOP))
		a.await(far4, down)
		time.Sleep(detection)
		r.must(peer.Signal(syscall.SIGCONT))
		peer.awaitThat(near4, "failed", func(s *api.Session) bool { return s.GetFailures() > 0 })
		r.contains(strings.Join(strings.Fields(peer.ctl("history")), " "), "after this host sent its packets")
		if history := a.ctl("history"); strings.Contains(history, "late") {
			r.Errorf("the end that was on time says %s", history)
		}
	})
}
