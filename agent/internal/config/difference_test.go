package config

import (
	"strings"
	"testing"
)

func TestDifferences(t *testing.T) {
	const before = `
defaults: {tx: 100ms}
sessions:
  - {peer: 192.0.2.2, name: a, auth: {type: simple, secret: sesame}}
  - {peer: 192.0.2.3}
routes:
  - {prefix: 203.0.113.0/24, via: 192.0.2.2}
  - {prefix: "::/0", via: "2001:db8::2"}
rules: [{priority: 9, table: 7, peer: 192.0.2.2}]
hooks: [{command: [/bin/true, token1]}, {command: [/bin/true]}]`
	for _, c := range []struct{ old, next, summary, lines string }{
		{"defaults:", "# a comment\n\ndefaults:", "changed nothing", ""},
		{"100ms", "0.1s", "changed nothing", ""},
		{"100ms", "1s", "changed 1 setting", "changed setting defaults.tx"},
		{"sesame", "other", "changed 1 session", "changed session a: auth-secret"},
		{"192.0.2.3", "192.0.2.4", "added 1 session, removed 1 session",
			"added session 192.0.2.4|removed session 192.0.2.3"},
		{`"2001:db8::2"`, `"2001:db8::2", weight: 2`, "changed 1 route", "changed route ::/0 via 2001:db8::2: weight"},
		{"token1", "token2", "changed 1 hook", "changed hook /bin/true: command"},
		{before, "", "changed 1 setting, removed 2 sessions, removed 2 routes, removed 1 rule, removed 2 hooks", ""},
	} {
		found := Compare(parse(t, before), parse(t, strings.Replace(before, c.old, c.next, 1)))
		lines := strings.Join(found.Lines(9), "|")
		if found.Summary() != c.summary || c.lines != "" && lines != c.lines {
			t.Errorf("%q for %q: %s: %s", c.next, c.old, found.Summary(), lines)
		}
	}
}

func TestAFileWithoutSettingsIsEmpty(t *testing.T) {
	for text, want := range map[string]bool{"": true, "\n# all gone\n": true, "---\n": true, "sessions: []": false} {
		if got := parse(t, text).IsEmpty(); got != want {
			t.Errorf("%q is empty: %v", text, got)
		}
	}
}

func TestTheJournalsSize(t *testing.T) {
	for text, want := range map[string]int64{"": 16 << 20, "journal-size: 64 MiB": 64 << 20} {
		if got := parse(t, text).JournalSize; got != want {
			t.Errorf("%q gives %d", text, got)
		}
	}
	for _, size := range []string{"16", "0MiB", "1025MiB", "1.5MiB", "16MB"} {
		_, err := Parse("f", []byte("journal-size: "+size))
		if err == nil || !strings.Contains(err.Error(), "from 1MiB to 1024MiB") {
			t.Errorf("%s gives %v", size, err)
		}
	}
}
