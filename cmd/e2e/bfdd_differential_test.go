package e2e

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

var differentialSteps = flag.Int("differential.steps", 8, "how many steps TestBFDDAndTheAgentAgree takes")

// A duet does the same to a box with bfdd and to one with the agent.
type duet struct {
	*testing.T
	random      *rand.Rand
	bfdd, agent *box
	// blocks has the lines of each peer and profile, by their keywords.
	blocks map[string]map[string]string
	// using has the protocols that use BFD.
	using map[string]bool
	// excuse is set by a step in which bfdd resets adjacencies, and the agent must not. docs/frr.md lists those.
	excuse bool
}

var (
	scriptPeers = []string{
		"peer 192.0.2.2 interface eth0", "peer 192.0.3.2", "peer 2001:db8::2 local-address 2001:db8::1",
		"peer 198.51.100.2 multihop local-address 198.51.100.1",
	}
	// scriptUsers have the mode of each protocol, and the lines that make it use BFD. The first, negated, ends that.
	scriptUsers = map[string][]string{
		"BGP":          {"router bgp 65001", "neighbor 192.0.2.2 bfd", "neighbor 192.0.2.2 bfd profile test"},
		"multihop BGP": {"router bgp 65001", "neighbor 198.51.100.2 bfd", "neighbor 198.51.100.2 bfd profile test"},
		"OSPF":         {"interface eth0", "ip ospf bfd", "ip ospf bfd profile test"},
		"IS-IS":        {"interface eth0", "isis bfd", "isis bfd profile test"},
		"static route": {"log stdout", "ip route " + staticPrefix + " 192.0.2.2 bfd profile test"},
	}
)

func TestBFDDAndTheAgentAgree(t *testing.T) {
	onBothFRRs(t, func(r *rig, release string) {
		s := &duet{
			T: r.T, random: rand.New(rand.NewPCG(*walkSeed, uint64(len(release)))), using: map[string]bool{},
			agent: r.box(release, true), bfdd: newSerialRig(r.T, "").box(release, false),
			blocks: map[string]map[string]string{"profile test": {"detect-multiplier": "15",
				"receive-interval": "100"}},
		}
		s.compare("the start", s.awaitAdjacencies)
		s.compare("the first configuration", func() {
			s.addPeer(scriptPeers[1])
			s.blocks[scriptPeers[0]] = map[string]string{"detect-multiplier": "12"} // and the protocols' profile
			s.reload()
			for _, user := range slices.Sorted(maps.Keys(scriptUsers)) {
				s.toggleUser(user)
			}
		})
		s.blocks[scriptPeers[0]]["profile"] = "test"
		s.enter("bfd", scriptPeers[0], "profile test")
		steps := []func() string{
			s.editByHand, s.editByReload, s.cut, s.shutDown, s.shutDownPeer, s.changeUser, s.changeNeighbor,
			s.restartAgent,
		}
		var order []int
		for i := range *differentialSteps {
			if len(order) == 0 {
				order = s.random.Perm(len(steps))
			}
			s.compare(fmt.Sprint("step ", i+1), func() { s.Logf("step %d: %s", i+1, steps[order[0]]()) })
			order = order[1:]
		}
	})
}

func (s *duet) both(do func(*box)) {
	s.Helper()
	do(s.bfdd)
	do(s.agent)
}

// compare takes a step, and waits until the boxes have come to rest in the same state.
func (s *duet) compare(name string, step func()) {
	s.Helper()
	before := []map[string]int{s.bfdd.resets(), s.agent.resets()}
	s.excuse = false
	step()
	s.settle(name)
	after := []map[string]int{s.bfdd.resets(), s.agent.resets()}
	for _, daemon := range []string{"bgpd", "ospfd", "isisd"} {
		bfdd, agent := after[0][daemon]-before[0][daemon], after[1][daemon]-before[1][daemon]
		if s.excuse && agent > 0 || !s.excuse && bfdd != agent {
			s.Fatalf("in %s, %s had %d resets with bfdd and %d with the agent", name, daemon, bfdd, agent)
		}
	}
}

func (s *duet) settle(name string) {
	s.Helper()
	// A handshake takes up to three slow packets, and a session outlasts its registration by two seconds.
	const calm = 3 * time.Second
	var last sight
	var since time.Time
	for deadline := time.Now().Add(2 * labtest.Patience); ; time.Sleep(250 * time.Millisecond) {
		now := s.agent.look()
		found := differences(s.bfdd.look(), now)
		if len(found) > 0 || !maps.Equal(now, last) {
			since = time.Now()
		}
		last = now
		if time.Since(since) >= calm {
			return
		}
		if time.Now().After(deadline) {
			s.Fatalf("after %s the boxes do not agree:\n%s", name, strings.Join(found, "\n"))
		}
	}
}

func (s *duet) awaitAdjacencies() {
	s.Helper()
	s.both(func(b *box) {
		b.eventually("the adjacencies", func() bool {
			time.Sleep(100 * time.Millisecond)
			now := b.look()
			return now["BGP"]+now["multihop BGP"]+now["OSPF"]+now["IS-IS"] == "truetruetruetrue"
		})
	})
}

// enter types lines into the vtysh of both boxes.
func (s *duet) enter(lines ...string) {
	s.Helper()
	args := []string{"-c", "conf t"}
	for _, line := range lines {
		args = append(args, "-c", line)
	}
	s.both(func(b *box) {
		b.eventually("FRR to unlock its configuration", func() bool {
			out, ok := b.ours.vtysh(args...)
			if !ok && !strings.Contains(out, "could not lock") {
				s.Fatalf("%q: %s", lines, out)
			}
			return ok
		})
	})
}

func pick[T any](s *duet, choices ...T) T { return choices[s.random.IntN(len(choices))] }

// addPeer keeps the multiplier high, since a busy machine can keep bfdd from sending. In bfdd a shared
// session has the profile that was last named or taken away, so those peers always name it.
func (s *duet) addPeer(title string) {
	s.blocks[title] = map[string]string{"profile": "test"}
	if !isShared(title) && s.random.IntN(2) == 0 {
		s.blocks[title] = map[string]string{"detect-multiplier": "12"}
	}
	if strings.Contains(title, "multihop") {
		s.blocks[title]["minimum-ttl"] = "10"
	}
}

// isShared reports whether the protocols' sessions have a block's settings.
func isShared(title string) bool { return title != scriptPeers[1] && title != scriptPeers[2] }

// edit changes the blocks at random, and returns the lines that do the same.
func (s *duet) edit() []string {
	title := pick(s, append(scriptPeers, "profile test")...)
	block := s.blocks[title]
	switch {
	case block == nil:
		s.addPeer(title)
		return append([]string{title}, linesOf(s.blocks[title])...)
	case !isShared(title) && s.random.IntN(3) == 0: // bfdd would keep a shared one's settings
		delete(s.blocks, title)
		return []string{"no " + title}
	}
	keyword := pick(s, "receive-interval", "transmit-interval")
	// bfdd loses track of these in a session whose clients come and go.
	if !isShared(title) {
		keyword = pick(s, keyword, "passive-mode", "shutdown")
	}
	_, isSet := block[keyword]
	switch {
	case strings.HasSuffix(keyword, "interval"):
		block[keyword] = pick(s, "100", "150", "250")
	case isSet:
		delete(block, keyword)
		return []string{title, "no " + keyword}
	default:
		block[keyword] = ""
	}
	return []string{title, keyword + " " + block[keyword]}
}

func linesOf(block map[string]string) (lines []string) {
	for _, keyword := range slices.Sorted(maps.Keys(block)) {
		lines = append(lines, strings.TrimSpace(keyword+" "+block[keyword]))
	}
	return lines
}

var shortWords = strings.NewReplacer("receive-interval", "rec", "transmit-interval", "trans", "shutdown", "shut",
	"detect-multiplier", "det", "passive-mode", "pass", "local-address", "loc", "interface", "int", "multihop", "mu")

func (s *duet) editByHand() string {
	lines := s.edit()
	for i := range lines {
		lines[i] = shortWords.Replace(lines[i])
	}
	s.enter(append([]string{"bfd"}, lines...)...)
	return strings.Join(lines, "; ")
}

func (s *duet) editByReload() string {
	lines := slices.Concat(s.edit(), s.edit())
	s.reload()
	return "frr-reload.py: " + strings.Join(lines, "; ")
}

var bfdSection = regexp.MustCompile(`(?ms)^bfd\n.*?^exit\n`)

// reload gives frr-reload.py what runs, with the blocks in the place of its bfd section.
func (s *duet) reload() {
	s.Helper()
	section := "bfd\n"
	for _, title := range slices.Backward(slices.Sorted(maps.Keys(s.blocks))) {
		section += " " + strings.Join(append([]string{title}, linesOf(s.blocks[title])...), "\n  ") + "\n exit\n !\n"
	}
	s.both(func(b *box) {
		running, _ := b.ours.vtysh("-c", "show running-config")
		_, running, _ = strings.Cut(running, "Current configuration:\n")
		config := strings.TrimSuffix(bfdSection.ReplaceAllString(running, ""), "end\n") + section + "exit\n"
		b.ours.reloadTool("--reload", config)
		if b.agent == nil {
			return
		}
		if again := b.ours.reloadTool("--test", config); regexp.MustCompile(`(?m)^bfd$`).MatchString(again) {
			s.Errorf("a second reload would change the bfd block:\n%s", again)
		}
	})
}

// awaitDown waits until no session is Up at either end, of those whose peer's address is picked.
func (s *duet) awaitDown(picks func(peer string) bool) {
	s.Helper()
	s.both(func(b *box) {
		b.eventually("sessions to go down", func() bool {
			time.Sleep(100 * time.Millisecond)
			return !slices.ContainsFunc(slices.Concat(b.peersOf(b.ours), b.peersOf(b.theirs)), func(p jsonPeer) bool {
				return p.text("status") == "up" && picks(p.text("peer"))
			})
		})
	})
}

func (s *duet) cut() string {
	link := pick(s, "eth0", "eth0", "eth1")
	s.both(func(b *box) { b.must(b.cables[link].Cut()) })
	s.awaitDown(func(peer string) bool { return strings.HasPrefix(peer, "192.0.3.") == (link == "eth1") })
	s.settle("a cut")
	s.both(func(b *box) { b.must(b.cables[link].Mend()) })
	return "cut " + link
}

func (s *duet) shutDown() string {
	s.enter("bfd", "profile test", "shutdown")
	s.settle("a shutdown")
	s.enter("bfd", "profile test", "no shutdown")
	return "the profile was shut down"
}

// shutDownPeer sends an AdminDown, which bfdd takes for a failure.
func (s *duet) shutDownPeer() string {
	s.excuse = true
	s.both(func(b *box) { b.theirs.configure("bfdd", "bfd", "profile test", "shutdown") })
	s.awaitDown(func(string) bool { return true })
	s.both(func(b *box) { b.theirs.configure("bfdd", "bfd", "profile test", "no shutdown") })
	return "the peer shut BFD down"
}

func (s *duet) toggleUser(name string) {
	lines := scriptUsers[name]
	if name == "static route" && !s.agent.hasStatic {
		return
	}
	if s.using[name] {
		lines = []string{lines[0], "no " + strings.TrimSuffix(lines[1], " bfd profile test")}
	}
	s.using[name] = !s.using[name]
	s.enter(lines...)
}

func (s *duet) changeUser() string {
	name := pick(s, slices.Sorted(maps.Keys(scriptUsers))...)
	s.toggleUser(name)
	return fmt.Sprint(name, " uses BFD: ", s.using[name])
}

func (s *duet) changeNeighbor() string {
	line := "neighbor " + pick(s, far4, "198.51.100.2") + " shutdown"
	s.enter("router bgp 65001", line)
	s.settle(line)
	s.enter("router bgp 65001", "no "+line)
	return line + ", and back"
}

// restartAgent has no counterpart, so the comparison shows that it goes unnoticed.
func (s *duet) restartAgent() string {
	signal := pick(s, syscall.SIGUSR2, syscall.SIGKILL)
	a := s.agent.agent
	a.stop(signal)
	a.start()
	return fmt.Sprint("the agent restarts after ", signal)
}
