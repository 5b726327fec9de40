package frrconf

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

// typed follows lines as a person's, and returns the result and the lines that were refused.
func typed(base *Document, text string) (d *Document, refused []string) {
	e := &Editor{Base: base}
	for line := range strings.Lines(text) {
		if _, err := e.Do(Split(line)); err != nil {
			refused = append(refused, strings.TrimSpace(line)+": "+err.Error())
		}
	}
	return e.Commit(), refused
}

// compact leaves out what only frames the blocks.
func compact(running string) string {
	return strings.NewReplacer("!\nbfd\n", "", " exit\n !\n", "", "exit\n!\n", "").Replace(running)
}

func TestShortWordsAndTheirNegations(t *testing.T) {
	d, refused := typed(&Document{}, `conf t
bf
pe 192.0.2.9 mu l 192.0.2.1 v red
mi 10
pa
no pa
exi
pe 2001:DB8:0::2 i eth0
sh
tr 50
rec 300
det 4
pr fast
no det
e r d
log syslog
bfd
pr fast
log-s
shut
no shut
end
bfd
peer 2001:db8::2 interface eth0 local-address 2001:db8::1 vrf default
no echo-mode
no echo transmit-interval 50
`)
	const want = ` profile fast
  log-session-changes
 peer 2001:db8::2 local-address 2001:db8::1 interface eth0
  profile fast
  transmit-interval 50
  shutdown
  echo receive-interval disabled
 peer 192.0.2.9 multihop local-address 192.0.2.1 vrf red
  minimum-ttl 10
`
	if got := compact(d.Running()); got != want || len(refused) > 0 {
		t.Errorf("got %q and:\n%s", refused, got)
	}
	d, _ = typed(d, "bfd\nno peer 2001:db8::2 interface eth0\nno profile fast\nno peer 192.0.2.9\n")
	if got := compact(d.Running()); !strings.HasPrefix(got, " peer 192.0.2.9") {
		t.Errorf("what is left is:\n%s", got)
	}
	if d, _ = typed(d, "no bfd"); d.Running() != "" {
		t.Errorf("no bfd has left:\n%s", d.Running())
	}
}

func TestRefusalsNameTheirCause(t *testing.T) {
	const peer = "peer 192.0.2.2\n"
	for lines, cause := range map[string]string{
		peer + "echo-mode":                              "no Echo",
		peer + "echo transmit-interval 50":              "no Echo",
		peer + "minimum-ttl 5":                          "TTL 255",
		peer + "receive-interval 60001":                 "1m",
		peer + "peer 192.0.2.2 interface eth0":          "with and without",
		peer + "authentication algorithm meticulous":    "HMAC",
		peer + "authentication password sesame":         "does not know",
		peer + "tomorrows-feature":                      "no command",
		"peer 192.0.2.2 multihop":                       "local-address is required",
		"peer fe80::2":                                  "needs an interface",
		"peer 2001:db8::9 bfd-mode sbfd-echo":           "Seamless",
		"sbfd reflector source-address 2001:db8::1 d 7": "Seamless",
	} {
		_, refused := typed(&Document{}, "bfd\n"+lines)
		if len(refused) != 1 || !strings.Contains(refused[0], cause) {
			t.Errorf("%q gives %q", lines, refused)
		}
	}
}

func TestAFileGoesOnAfterARefusedPeer(t *testing.T) {
	d, problems := Parse("bfd\n peer 192.0.2.1\n peer fe80::2\n  profile fast\n  shutdown\n exit\n peer 192.0.2.3\n")
	if got := compact(d.Running()); got != " peer 192.0.2.1\n peer 192.0.2.3\n" || len(problems) != 3 {
		t.Errorf("got %q and:\n%s", problems, got)
	}
}

func TestTwoEditorsKeepEachOthersChanges(t *testing.T) {
	slow := &Editor{Base: &Document{}}
	for _, line := range []string{"bfd", "peer 192.0.2.1"} {
		_, _ = slow.Do(Split(line))
	}
	slow.Base, _ = typed(slow.Base, "bfd\npeer 192.0.2.2")
	if got := compact(slow.Commit().Running()); got != " peer 192.0.2.1\n peer 192.0.2.2\n" {
		t.Errorf("got:\n%s", got)
	}
	slow.Base, _ = typed(slow.Base, "no bfd")
	if _, err := slow.Do(Split("shutdown")); err == nil {
		t.Error("a peer that is gone was changed")
	}
}

func TestKeyChains(t *testing.T) {
	const peer = "bfd\n peer 192.0.2.2\n  authentication key-chain site\n"
	password := func(id int, secret, more string) string {
		return fmt.Sprintf(" key %d\n  key-string %s\n  cryptographic-algorithm cleartext\n%s", id, secret, more)
	}
	noon := time.Date(2030, time.March, 4, 12, 0, 0, 0, time.UTC)
	for name, c := range map[string]struct {
		keys, want string
		until      time.Duration
	}{
		"one key":    {password(7, "sesame", ""), "7:sesame", 0},
		"the lowest": {password(9, "new", "") + password(0, "old", ""), "0:old 9:new", 0},
		"a rollover": {
			password(1, "old", "  send-lifetime 00:00:00 Jan 1 2030 11:59:59 4 March 2030\n"+
				"  accept-lifetime 11:00:00 Mar  4 2030 duration 3660\n") +
				password(2, "new", "  send-lifetime 12:00:00 4 mar 2030 infinite\n") +
				password(3, "later", "  accept-lifetime 13:00:00 4 Mar 2030 infinite\n"),
			"2:new 1:old", time.Minute,
		},
		"not yet": {password(1, "a", "  send-lifetime 13:00:00 4 Mar 2030 infinite\n"), "no key for now",
			time.Hour},
		"no keys":      {"", "no key for now", 0},
		"no algorithm": {" key 1\n  key-string sesame\n", "no key for now", 0},
		"too long":     {password(1, "sesame-sesame-sesame", ""), "1 to 16 bytes", 0},
		"SHA1":         {" key 1\n  key-string sesame\n  cryptographic-algorithm hmac-sha-1\n", "HMAC", 0},
	} {
		d, _ := Parse(peer + "key chain site\n" + c.keys)
		m := d.MeaningAt(noon)
		var keys []string
		for _, k := range m.Peers[0].Auth.Wire().Keys {
			keys = append(keys, fmt.Sprintf("%d:%s", k.ID, string(k.Secret)))
		}
		got := strings.Join(keys, " ")
		if len(m.Problems) > 0 && len(keys) == 1 && !strings.Contains(got, "sesame") {
			got = m.Problems[0].Error()
		}
		if !strings.Contains(got, c.want) || max(0, m.Until.Sub(noon)) != c.until {
			t.Errorf("%s: got %q until %v", name, got, m.Until)
		}
		if shown := d.Running() + fmt.Sprint(m.Problems); strings.Contains(shown, "sesame") {
			t.Errorf("%s: the secret is in %q", name, shown)
		}
	}
}

func FuzzEditor(f *testing.F) {
	f.Add(string(sample))
	f.Add("key chain site\n key 1\n  key-string a\n key 2\n  send-lifetime 1\nbfd\n pe 1.1.1.1\n a k site\n a b")
	f.Fuzz(func(t *testing.T, text string) {
		d, _ := typed(&Document{}, text)
		again, _ := Parse(d.Text())
		if again.Text() != d.Text() {
			t.Errorf("this is read back otherwise:\n%s\nas:\n%s", d.Text(), again.Text())
		}
		m := d.MeaningAt(time.Now())
		peers := d.blocks(singleHopPeer, multihopPeer)
		if len(m.Peers) != len(peers) {
			t.Fatalf("a peer was taken, and does not run: %v", m.Problems)
		}
		for i, b := range peers {
			if b.wantsAuth() && !m.Peers[i].Auth.Signs() {
				t.Errorf("%s runs in the clear", b.title())
			}
		}
	})
}
