package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// A box is a router with bfdd or with the agent, and the stock FRR that it faces.
//
//	eth0  BGP, OSPF, IS-IS and a static route, all with one address; multihop BGP
//	eth1  no protocol
type box struct {
	*rig
	ours, theirs suite
	agent        *daemon // nil with bfdd
	cables       map[string]*lab.Cable
	hasStatic    bool
}

const (
	boxBGP = frrLog + `router bgp 6500%[1]d
 bgp router-id 192.0.2.%[1]d
 bgp log-neighbor-changes
 no bgp ebgp-requires-policy
 neighbor 192.0.2.%[2]d remote-as external
 neighbor 192.0.2.%[2]d timers 600 1800
 neighbor 192.0.2.%[2]d timers connect 1
 neighbor 192.0.2.%[2]d update-source 192.0.2.%[1]d
 neighbor 198.51.100.%[2]d remote-as external
 neighbor 198.51.100.%[2]d timers 600 1800
 neighbor 198.51.100.%[2]d timers connect 1
 neighbor 198.51.100.%[2]d ebgp-multihop 5
 neighbor 198.51.100.%[2]d update-source 198.51.100.%[1]d
`
	boxOSPF = frrLog + `interface eth0
 ip ospf area 0
 ip ospf network point-to-point
 ip ospf hello-interval 1
 ip ospf dead-interval 600
router ospf
 ospf router-id 192.0.2.%d
 log-adjacency-changes
`
	boxISIS = frrLog + `router isis lab
 net 49.0001.0000.0000.000%d.00
 is-type level-2-only
 log-adjacency-changes
interface eth0
 ip router isis lab
 isis network point-to-point
 isis hello-interval 1
 isis hello-multiplier 100
`
	// The far end has BFD for every path, and its protocols do not use it. So each reset is the near end's doing.
	farPeers = patientProfile + ` exit
 peer 192.0.2.1 interface eth0
  profile test
 peer 192.0.3.1
  profile test
 peer 2001:db8::1 interface eth0
  profile test
 peer 198.51.100.1 multihop local-address 198.51.100.2
  profile test
`
)

func (r *rig) box(release string, withAgent bool) *box {
	r.Helper()
	b := &box{rig: r, cables: map[string]*lab.Cable{"eth0": r.cable, "eth1": r.link("eth1", 1)}}
	r.loopbacks()
	b.ours = r.suite(r.near, release)
	b.theirs = r.suite(r.far, release)
	if withAgent {
		b.agent = new(b.ours.agentWithShell())
	} else {
		b.ours.launch("bfdd", "")
	}
	b.theirs.launch("bfdd", farPeers)
	b.theirs.launch("bgpd", fmt.Sprintf(boxBGP, 2, 1)+" neighbor 192.0.2.1 passive\n neighbor 198.51.100.1 passive\n")
	b.ours.launch("bgpd", fmt.Sprintf(boxBGP, 1, 2))
	for end, s := range []suite{b.ours, b.theirs} {
		s.launch("ospfd", fmt.Sprintf(boxOSPF, end+1))
		s.launch("isisd", fmt.Sprintf(boxISIS, end+1))
	}
	b.hasStatic = release != installedFRR
	if b.hasStatic {
		b.ours.launch("mgmtd", "")
		b.ours.launch("staticd", "")
	}
	return b
}

// A sight is all that is compared of a box, as values by their names.
type sight map[string]string

// Of bfdd's keys, only the types of these are compared. The times and discriminators differ by nature,
// and the agent has no Echo.
var incomparable = regexp.MustCompile(`^(id|remote-id|uptime|downtime|echo-.*|rtt-.*|.*-actual|detection-timeout)$`)

func (b *box) look() sight {
	b.Helper()
	s := sight{}
	for name, a := range map[string]adjacency{
		"BGP":          {"bgpd", "show bgp neighbors 192.0.2.2", established.up, 1},
		"multihop BGP": {"bgpd", "show bgp neighbors 198.51.100.2", established.up, 1},
		"OSPF":         {"ospfd", "show ip ospf neighbor", "Full", 1},
		"IS-IS":        {"isisd", "show isis neighbor", " Up ", 1},
		"static route": {"zebra", "show ip route", staticPrefix, 1},
	} {
		s[name] = fmt.Sprint(strings.Contains(b.ours.peek(a.daemon, a.command), a.up))
	}
	for _, peer := range b.peersOf(b.ours) {
		for key, value := range peer {
			s.addPeerKey(peer, key, value)
		}
	}
	for _, peer := range b.peersOf(b.theirs) {
		name := "on the wire to " + peer.text("peer") + ": "
		s[name+"up"] = fmt.Sprint(peer.text("status") == "up")
		for _, key := range []string{"remote-receive-interval", "remote-transmit-interval",
			"remote-detect-multiplier"} {
			if peer.text("status") == "up" {
				s[name+key] = peer.text(key)
			}
		}
	}
	// bfdd orders its blocks otherwise from release to release.
	_, running, _ := strings.Cut(b.ours.peek("bfdd", "do write terminal"), "\nbfd\n")
	for block := range strings.SplitSeq(running, " exit\n !\n") {
		if title, lines, _ := strings.Cut(block, "\n"); strings.HasPrefix(title, " ") {
			s["running-config:"+title] = strings.Join(slices.Sorted(strings.Lines(lines)), "")
		}
	}
	return s
}

// A jsonPeer is an item of show bfd peers json.
type jsonPeer map[string]json.RawMessage

func (p jsonPeer) text(key string) string { return strings.Trim(string(p[key]), `"`) }

func (b *box) peersOf(s suite) (peers []jsonPeer) {
	b.Helper()
	b.must(json.Unmarshal([]byte(s.peek("bfdd", "show bfd peers json")), &peers))
	return peers
}

func (s sight) addPeerKey(peer jsonPeer, key string, value json.RawMessage) {
	isShared := peer.text("peer") == far4
	isPast := strings.HasPrefix(key, "remote-") && peer.text("status") != "up" || strings.HasSuffix(key, "diagnostic")
	name := "peer " + peer.text("peer") + ": " + key
	switch {
	case isShared && (key == "local" || key == "interface"): // bfdd has those of whichever client came first
	case incomparable.MatchString(key) || isPast:
		s[name] = map[bool]string{true: "a string", false: "a number"}[value[0] == '"']
	default:
		s[name] = strings.Join(strings.Fields(string(value)), "")
	}
}

// newerKeys are those that the agent has for the sake of later releases.
var newerKeys = regexp.MustCompile(`: (authentication|log-session-changes|profile|type|.*-actual|detection-timeout)$`)

// differences lists where the agent's sight departs from bfdd's.
func differences(bfdd, agent sight) (all []string) {
	both := maps.Clone(bfdd)
	maps.Copy(both, agent)
	for _, name := range slices.Sorted(maps.Keys(both)) {
		want, inBFDD := bfdd[name]
		got, inAgent := agent[name]
		optional := newerKeys.MatchString(name) && (!inBFDD || want == "a number")
		if (got != want || inBFDD != inAgent) && !optional {
			all = append(all, fmt.Sprintf("%s is %q with bfdd and %q with the agent", name, want, got))
		}
	}
	return all
}

// resets counts, by daemon, how often the near end has lost an adjacency.
func (b *box) resets() map[string]int {
	counts := map[string]int{}
	for _, name := range []string{"bgpd", "ospfd", "isisd"} {
		for line := range strings.Lines(b.ours.daemons[name].Output()) {
			if adjacencyLoss.MatchString(line) {
				counts[name]++
			}
		}
	}
	return counts
}
