//go:build unstable

package e2e

import (
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
)

// These tests need what only Debian unstable has: .ci/unpack frr 10.7 unstable.

const unstableFRR = "10.7"

func TestUnstableStrictBGPWaitsForBFD(t *testing.T) {
	r := newRig(t, "ebpf")
	ours := r.suite(r.near, unstableFRR)
	theirs := r.suite(r.far, unstableFRR)
	a := ours.agentWithShell()
	// Strict mode holds back no attempt of bgpd's own, with bfdd neither.
	ours.launch("bgpd", strings.Replace(oneNeighbor(1, 2), "timers connect 1", "bfd strict", 1))
	ours.await(adjacency{daemon: "bgpd", command: established.command, up: "BGP state = Active"}, 1)
	theirs.launch("bgpd", strings.Replace(oneNeighbor(2, 1), " neighbor 192.0.2.1 bfd profile test\n", "", 1))
	a.awaitThat("", "failed", func(s *api.Session) bool { return s.GetVerdict() == api.Verdict_VERDICT_FAILED })
	if changes := ours.changes(); len(changes) > 0 {
		r.Errorf("BGP came up without BFD: %q", changes)
	}
	theirs.launch("bfdd", patientProfile+" peer 192.0.2.1\n  profile test\n")
	ours.await(established, 1)
}

func TestUnstableKeyChains(t *testing.T) {
	r := newRig(t, "ebpf")
	ours := r.suite(r.near, unstableFRR)
	theirs := r.suite(r.far, unstableFRR)
	a := ours.agentWithShell()
	ours.launch("mgmtd", "")
	theirs.launch("bfdd", patientProfile+" peer 192.0.2.1\n  profile test\n peer 2001:db8::1\n")
	const chains = `key chain site
 key 7
  key-string sesame
  cryptographic-algorithm cleartext
 exit
exit
key chain hashed
 key 1
  key-string sesame
  cryptographic-algorithm hmac-sha-1
 exit
exit
`
	out, _ := ours.vtysh("-f", r.write(ours.Dir+"/frr.conf", chains+`bfd
 peer 192.0.2.2
  detect-multiplier 15
  authentication key-chain site
 exit
 peer 2001:db8::2
  authentication key-chain hashed
 exit
 peer 2001:db8::9 bfd-mode sbfd-init bfd-name probe multihop local-address 2001:db8::1 remote-discr 7
  detect-multiplier 5
 exit
exit
`))
	r.contains(out, "HMAC", "Seamless")
	a.await(far6, adminDown)
	a.awaitThat(far4, "dropping", func(s *api.Session) bool { return s.GetCounters().GetDropped() > 1 })
	if a.session(far4).GetUps()+a.session(far6).GetUps() > 0 {
		r.Error("a session came Up with a peer that has no key")
	}

	theirs.configure("bfdd", "key chain site", "key 7", "key-string sesame", "cryptographic-algorithm cleartext")
	theirs.configure("bfdd", "bfd", "profile test", "authentication key-chain site")
	a.steady(far4)
	a.stop(syscall.SIGKILL)
	a.start()
	time.Sleep(2 * patientDetection)
	a.neverFlapped(far4)
	out, _ = ours.vtysh("-c", "show running-config")
	r.contains(out, "key chain site\n key 7\n", "  authentication key-chain site\n",
		"  authentication key-chain hashed\n")
}
