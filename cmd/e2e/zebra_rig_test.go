package e2e

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/cmd/internal/speaker"
	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

const (
	installedFRR = "8.4.4"
	unpackedFRR  = "10.3"

	frrLog       = "log timestamp precision 6\n"
	frrLogTime   = "2006/01/02 15:04:05.000000"
	staticPrefix = "203.0.113.0/24"
	healthURL    = "http://127.0.0.1:9340/healthz"
	replayTime   = 5 * time.Second // that the agent gives a daemon to register again

	// A busy machine can keep bfdd from sending for more than half a second.
	patientDetection = 1500 * time.Millisecond
	patientTimers    = "tx: 100ms, rx: 100ms, multiplier: 15"
	patientProfile   = "bfd\n profile test\n  receive-interval 100\n  transmit-interval 100\n  detect-multiplier 15\n"
)

var frrReleases = flag.String("frr.releases", installedFRR+","+unpackedFRR, "the releases of FRR to test against")

func onBothFRRs(t *testing.T, test func(r *rig, release string)) {
	t.Parallel()
	for release := range strings.SplitSeq(*frrReleases, ",") {
		t.Run(release, func(t *testing.T) { test(newRig(t, "ebpf"), release) })
	}
}

// A suite is the daemons of one host, by name.
type suite struct {
	frr
	daemons map[string]*lab.Process
	configs map[string]string
}

// suite starts the zebra of a release.
func (r *rig) suite(host *lab.Host, release string) suite {
	r.Helper()
	labtest.NeedRoot(r)
	labtest.NeedPrograms(r, "zebra", "vtysh")
	s := suite{frr{speaker.FRR{Host: host, Dir: r.dir()}, r}, map[string]*lab.Process{}, map[string]string{}}
	if release != installedFRR {
		s.Unpacked, _ = filepath.Abs("../../bin/frr-" + release)
		if _, err := os.Stat(s.Unpacked); err != nil {
			labtest.Skip(r, "this test needs FRR "+release+", which .ci/unpack frr 10.3 trixie fetches")
		}
	}
	s.launch("zebra", "")
	r.contains(s.ask("zebra", "show version"), "FRRouting "+release)
	return s
}

func (s suite) launch(daemon, config string) {
	s.r.Helper()
	s.configs[daemon] = config
	s.daemons[daemon] = s.start(daemon, config)
}

func (s suite) relaunch(daemon string) {
	s.r.Helper()
	s.launch(daemon, s.configs[daemon])
}

func (s suite) end(daemon string, signal syscall.Signal) {
	s.r.Helper()
	s.r.must(s.daemons[daemon].Signal(signal))
	<-s.daemons[daemon].Exited()
}

func (s suite) ask(daemon string, commands ...string) string {
	s.r.Helper()
	out, err := s.Ask(daemon, commands...)
	s.r.must(err)
	return out
}

// configure waits while mgmtd has the configuration locked, as it does to serve a daemon that has just started.
func (s suite) configure(daemon string, lines ...string) {
	s.r.Helper()
	s.r.eventually(daemon+" to unlock its configuration", func() bool {
		_, err := s.Ask(daemon, append([]string{"configure"}, lines...)...)
		if err != nil && strings.Contains(err.Error(), "could not lock") {
			return false
		}
		s.r.must(err)
		return true
	})
}

// agent starts an agent in the place of the suite's bfdd.
func (s suite) agent(config string, flags ...string) daemon {
	s.r.Helper()
	return s.r.agent(config, append(flags, "--frr-zebra", "unix:"+s.Socket(), "--metrics-listen", "127.0.0.1:9340")...)
}

// agentWithShell starts one that answers vtysh too.
func (s suite) agentWithShell() daemon {
	s.r.Helper()
	return s.agent("", "--frr-vty", "unix:"+s.Dir+"/bfdd.vty")
}

func (s suite) peek(daemon, command string) string {
	s.r.Helper()
	out, err := s.Peek(daemon, command)
	s.r.must(err)
	return out
}

// vtysh runs it for all daemons, and returns what it prints and whether it succeeded.
func (s suite) vtysh(args ...string) (string, bool) {
	out, err := s.Vtysh(args...).CombinedOutput()
	return string(out), err == nil
}

// reloadTool runs frr-reload.py on a configuration, with --reload or --test.
func (s suite) reloadTool(mode, config string) string {
	s.r.Helper()
	bin, scripts := s.Programs()
	tool := scripts + "/frr-reload.py"
	if _, err := os.Stat(tool); err != nil {
		labtest.Skip(s.r, "this test needs frr-reload.py, of the package frr-pythontools")
	}
	s.r.write(s.Dir+"/vtysh.conf", "service integrated-vtysh-config\n")
	out, err := exec.Command("/usr/bin/python3", tool, mode, "--stdout", "--bindir", bin, "--confdir", s.Dir,
		"--rundir", s.Dir,
		"--vty_socket", s.Dir, s.r.write(s.Dir+"/frr.conf", config)).CombinedOutput()
	if err != nil {
		s.r.Fatalf("frr-reload.py: %v: %s", err, out)
	}
	return string(out)
}

var adjacencyLoss = regexp.MustCompile(`ADJCHANGE: neighbor .* Down|Full -> |from Up to Down`)

// changes returns what the daemons have logged of their adjacencies.
func (s suite) changes() (all []string) {
	for _, p := range s.daemons {
		// Under the race detector a regular expression takes many seconds over a long log.
		for line := range strings.SplitSeq(p.Output(), "\n") {
			if strings.Contains(line, "ADJCHANGE") || strings.Contains(line, "AdjChg") {
				all = append(all, line)
			}
		}
	}
	slices.Sort(all)
	return all
}

// An adjacency is how to see that some neighbours of one protocol are up.
type adjacency struct {
	daemon, command, up string
	count               int
}

func (s suite) await(a adjacency, count int) {
	s.r.Helper()
	s.r.eventually(fmt.Sprintf("%q %d times in %q", a.up, count, a.command), func() bool {
		time.Sleep(100 * time.Millisecond) // vtysh is slow to start
		return strings.Count(s.ask(a.daemon, a.command), a.up) == count
	})
}

// A fabric is FRR at both ends of four cables. The near end has the agent, and the far end bfdd.
//
//	eth0  BGP over IPv4, which shares its session with OSPF; BGP over IPv6; multihop BGP
//	eth1  OSPFv3; two static routes with one gateway, where FRR has them
//	eth2  IS-IS
//	eth3  unnumbered BGP
//
// The protocols' own timers are far longer than a test's patience, so only BFD can end an adjacency.
type fabric struct {
	*rig
	ours, theirs suite
	a            daemon
	cables       []*lab.Cable
	adjacencies  []adjacency
	clients      []string     // of each session
	routeLog     *lab.Process // nil without static routes
}

func bgpConfig(self, other int) string {
	config := fmt.Sprintf(frrLog+"router bgp 6500%d\n bgp router-id 192.0.2.%[1]d\n bgp log-neighbor-changes\n"+
		" no bgp ebgp-requires-policy\n", self)
	config += " neighbor eth3 interface\n"
	settings := []string{"remote-as external", "timers 600 1800", "timers connect 1", "bfd profile test"}
	for _, name := range []string{"192.0.2.N", "2001:db8::N", "198.51.100.N", "eth3"} {
		neighbor := " neighbor " + strings.Replace(name, "N", fmt.Sprint(other), 1)
		for _, setting := range settings {
			config += neighbor + " " + setting + "\n"
		}
		if self == 2 {
			config += neighbor + " passive\n" // so that no two connections collide
		}
	}
	return config + fmt.Sprintf(" neighbor 198.51.100.%d ebgp-multihop 5\n"+
		" neighbor 198.51.100.%[1]d update-source 198.51.100.%d\n", other, self)
}

func (s suite) launchProtocols(self, other int) {
	s.r.Helper()
	s.launch("bgpd", bgpConfig(self, other))
	s.launch("ospfd", fmt.Sprintf(frrLog+`interface eth0
 ip ospf area 0
 ip ospf network point-to-point
 ip ospf hello-interval 1
 ip ospf dead-interval 600
 ip ospf bfd
 ip ospf bfd profile test
router ospf
 ospf router-id 192.0.2.%d
 log-adjacency-changes
`, self))
	s.launch("ospf6d", fmt.Sprintf(frrLog+`interface eth1
 ipv6 ospf6 area 0
 ipv6 ospf6 network point-to-point
 ipv6 ospf6 hello-interval 1
 ipv6 ospf6 dead-interval 600
 ipv6 ospf6 bfd profile test
router ospf6
 ospf6 router-id 192.0.2.%d
 log-adjacency-changes
`, self))
	s.launch("isisd", fmt.Sprintf(frrLog+`router isis lab
 net 49.0001.0000.0000.000%d.00
 is-type level-2-only
 log-adjacency-changes
interface eth2
 ip router isis lab
 isis network point-to-point
 isis hello-interval 2
 isis hello-multiplier 100
 isis bfd
 isis bfd profile test
`, self))
}

func (r *rig) fabric(release, config string) *fabric {
	r.Helper()
	f := &fabric{rig: r, cables: []*lab.Cable{r.cable, r.link("eth1", 1), r.link("eth2", 2), r.link("eth3", 3)}}
	r.loopbacks()
	f.ours = r.suite(r.near, release)
	f.theirs = r.suite(r.far, release)
	f.a = f.ours.agent(config)
	f.theirs.launch("bfdd", patientProfile+" peer 192.0.3.1\n  profile test\n")
	f.ours.launchProtocols(1, 2)
	f.theirs.launchProtocols(2, 1)
	f.adjacencies = []adjacency{
		{"bgpd", "show bgp neighbors", "BGP state = Established", 4},
		{"ospfd", "show ip ospf neighbor", "Full", 1},
		{"ospf6d", "show ipv6 ospf6 neighbor", "Full", 1},
		{"isisd", "show isis neighbor", " Up ", 1},
	}
	f.clients = []string{"frr-bgpd", "frr-bgpd", "frr-bgpd", "frr-bgpd frr-ospfd", "frr-isisd", "frr-ospf6d"}
	if release != installedFRR {
		f.routeLog = r.start(r.near, exec.Command("ip", "-4", "monitor", "route"))
		f.ours.launch("mgmtd", "")
		f.ours.launch("staticd", "")
		f.ours.configure("mgmtd", "ip route "+staticPrefix+" 192.0.3.2 bfd profile test",
			"ip route 198.18.0.0/24 192.0.3.2 bfd profile test")
		f.adjacencies = append(f.adjacencies, adjacency{"zebra", "show ip route", staticPrefix, 1})
		f.clients = append(f.clients, "frr-staticd")
	}
	f.awaitUp()
	return f
}

// awaitClients waits until the sessions have these clients, given for each as one string.
func (a daemon) awaitClients(want ...string) {
	a.r.Helper()
	var got []string
	defer func() {
		if a.r.Failed() {
			a.r.Logf("the clients are %q", got)
		}
	}()
	a.r.eventually(fmt.Sprintf("the clients %q", want), func() bool {
		got = nil
		for _, s := range a.sessions("") {
			got = append(got, strings.Join(s.GetClients(), " "))
		}
		slices.Sort(got)
		return slices.Equal(got, slices.Sorted(slices.Values(want)))
	})
}

func (f *fabric) awaitAdjacencies() {
	f.Helper()
	for _, a := range f.adjacencies {
		f.ours.await(a, a.count)
		if a.daemon != "zebra" {
			f.theirs.await(a, a.count)
		}
	}
}

// awaitUp waits until every adjacency is up at both ends, and BFD watches over it.
func (f *fabric) awaitUp() {
	f.Helper()
	f.awaitAdjacencies()
	f.a.awaitClients(f.clients...)
	f.a.steady("")
	f.a.awaitThat("", "on the timers of the test", func(s *api.Session) bool {
		return s.GetProtocol().GetDetectionTime().AsDuration() == patientDetection
	})
	f.awaitAdjacencies()    // the far end's bfdd says Down once if its session was Up before its peering
	time.Sleep(time.Second) // bgpd 10.3 ignores a failure in the second in which its peering came up
}

// awaitReturn waits until each daemon has found a zebra that is new, and then until whatever it
// has not registered again would have lapsed.
func (f *fabric) awaitReturn() {
	f.Helper()
	for client := range strings.FieldsSeq(strings.Join(f.clients, " ")) {
		protocol := strings.TrimSuffix(strings.TrimPrefix(client, "frr-"), "d")
		f.eventually(client+" to return", func() bool {
			time.Sleep(100 * time.Millisecond) // vtysh is slow to start
			return slices.Contains(strings.Fields(f.ours.ask("zebra", "show zebra client summary")), protocol)
		})
	}
	time.Sleep(replayTime + time.Second)
}

func (f *fabric) changes() []string {
	all := slices.Concat(f.ours.changes(), f.theirs.changes())
	if f.routeLog != nil {
		all = append(all, regexp.MustCompile(`Deleted `+staticPrefix).FindAllString(f.routeLog.Output(), -1)...)
	}
	return all
}

// unnoticed checks that no adjacency changes at either end during an event, or soon after it.
func (f *fabric) unnoticed(what string, event func()) {
	f.Helper()
	before := f.changes()
	event()
	f.a.awaitClients(f.clients...)
	f.a.outlast()
	if after := f.changes(); len(after) != len(before) {
		news := slices.DeleteFunc(after, func(line string) bool { return slices.Contains(before, line) })
		f.Fatalf("the protocols noticed %s:\n%s", what, strings.Join(news, "\n"))
	}
}

func (f *fabric) cut() {
	f.Helper()
	for _, c := range f.cables {
		f.must(c.Cut())
	}
}

func (f *fabric) mend() {
	f.Helper()
	for _, c := range f.cables {
		f.must(c.Mend())
	}
	f.awaitUp()
}

// awaitDown waits until every adjacency has gone at our end, and logs how soon after a moment it did.
func (f *fabric) awaitDown(since time.Time, moment string) {
	f.Helper()
	// Only the agent is asked at first, so that vtysh does not delay what is measured.
	f.a.awaitThat("", "failed", func(s *api.Session) bool { return s.GetState() != up })
	var failures []time.Time
	for _, s := range f.a.sessions("") {
		failures = append(failures, s.GetLastFailure().AsTime())
	}
	for _, a := range f.adjacencies {
		f.ours.await(a, 0)
	}
	var delays []string
	for _, line := range f.ours.changes() {
		at, err := time.ParseInLocation(frrLogTime, line[:len(frrLogTime)], time.Local)
		if err == nil && at.After(since) && adjacencyLoss.MatchString(line) {
			delays = append(delays, fmt.Sprintf("%s %v (%v)", strings.Fields(line)[2],
				at.Sub(since).Round(100*time.Microsecond), sinceLatest(failures, at).Round(10*time.Microsecond)))
		}
	}
	f.Logf("Down after %s (and after the last session to fail before it): %s", moment, strings.Join(delays, ", "))
}

// sinceLatest returns the time from the latest of some moments before at.
func sinceLatest(moments []time.Time, at time.Time) time.Duration {
	least := time.Hour
	for _, moment := range moments {
		if !moment.After(at) {
			least = min(least, at.Sub(moment))
		}
	}
	return least
}

func (f *fabric) cutIsSeen() {
	f.Helper()
	f.cut()
	f.awaitDown(time.Now(), fmt.Sprint("a cut, with a detection time of ", patientDetection))
}
