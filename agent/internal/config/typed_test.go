package config

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// withSecret is a file whose fourth line has the secret.
func withSecret(typed string) string {
	return "defaults:\n  auth:\n    type: keyed-sha1\n    secret: " + typed + "\n"
}

func TestSecretsThatWouldBeMisreadAreRefused(t *testing.T) {
	for _, typed := range []string{
		"!Open sesame", "! sesame", "!!Open sesame", "!sesame", "!!binary sesame", "!!int sesame", "!<Open> sesame",
		"!Open 'sesame'", "&Open sesame", "&sesame", "&Open !x sesame", "*sesame", "#sesame", "~", "null",
		"[sesame]", "{sesame}", "@sesame", "`sesame", "%sesame", "|sesame", ">sesame", "- sesame", "? sesame",
		"Open: sesame", "sesame:", `"Open" sesame`, `"Open\qsesame"`, `"sesame`, "'sesame", ",sesame", "!Open!x sesame",
	} {
		_, err := Parse("f.yaml", []byte(withSecret(typed)))
		text := fmt.Sprint(err)
		if !regexp.MustCompile(`f.yaml:4: .*quote`).MatchString(text) ||
			strings.Contains(text, "sesame") || strings.Contains(text, "Open") {
			t.Errorf("%s gives %v", typed, err)
		}
	}
}

func TestSuspectSecretsLoadWithAWarning(t *testing.T) {
	for typed, want := range map[string][2]string{
		"“sesame”":                  {"“sesame”", "curly quotes"},
		"‘sesame’":                  {"‘sesame’", "curly quotes"},
		"„sesame“":                  {"„sesame“", "curly quotes"},
		"«sesame»":                  {"«sesame»", "curly quotes"},
		"″sesame″":                  {"″sesame″", "curly quotes"},
		"o–sesame":                  {"o–sesame", "dash"},
		"o−sesame":                  {"o−sesame", "dash"},
		"sesame\u00a0":              {"sesame\u00a0", "no-break space"},
		"sesame\u3000":              {"sesame\u3000", "special space"},
		"sesame\u200b":              {"sesame\u200b", "invisible"},
		"sesame！":                   {"sesame！", "full-width"},
		"|\n      sesame":           {"sesame\n", "newline"},
		">\n      sesame":           {"sesame\n", "newline"},
		"|-\n      o\n      sesame": {"o\nsesame", "newline"},
		"o\n      sesame":           {"o sesame", "next line"},
		"'o\n      sesame'":         {"o sesame", "span lines"},
		"sesame #1":                 {"sesame", "comment"},
		"'sesame'#1":                {"sesame", "comment"},
		`"o\tsesame"`:               {"o\tsesame", "backslash"},
		`"o\\sesame"`:               {`o\sesame`, "backslash"},

		"sesame # the key": {"sesame"},
		"sesame#1":         {"sesame#1"},
		"'!Open sesame'":   {"!Open sesame"},
		`'o\tsesame'`:      {`o\tsesame`},
		"'it''s'":          {"it's"},
		"!!str 0123":       {"0123"},
		"&key 'sesame'":    {"sesame"},
		"|-\n      sesame": {"sesame"},
		"\n      sésame":   {"sésame"},
		"&k sesame\nprofiles: [{name: p, auth: {type: simple, secret: *k}}]": {"sesame"},
	} {
		c, err := Parse("f.yaml", []byte(withSecret(typed)))
		if err != nil {
			t.Errorf("%q gives %v", typed, err)
			continue
		}
		warnings := strings.Join(c.Warnings, "\n")
		if got := string(c.Defaults.Auth.secret); got != want[0] || (warnings == "") != (want[1] == "") ||
			!strings.Contains(warnings, want[1]) || strings.Contains(warnings, "sesame") {
			t.Errorf("%q is read as %q, with the warnings %q", typed, got, warnings)
		}
	}
}

func TestOtherSuspectText(t *testing.T) {
	plain := t.TempDir() + "/plain"
	labtest.Must(t, os.WriteFile(plain, nil, 0o600))
	for _, test := range [][2]string{
		{"sessions: [{peer: 10.0.0.2, interface: “eth0”}]", `warns f.yaml:1: interface has curly quotes`},
		{"sessions: [{name: ü, peer: 10.0.0.2}, {name: &a b, peer: 10.0.0.3}]", "warns f.yaml:1: name starts with &"},
		{"sessions: [{name: ü, peer: 10.0.0.2}, {name: ! b, peer: 10.0.0.3}]", "fails f.yaml:1: name starts with !"},
		{"sessions: [{peer: “10.0.0.2”}]", "fails f.yaml:1: this line has curly quotes"},
		{"defaults: {role: passive, min‑ttl: 3}", "fails f.yaml:1: this line has a typographic"},
		{"sessions:\n  – peer: 10.0.0.2", "fails f.yaml:2: this line has a typographic"},
		{"defaults: {tx: !ms 50ms}", "warns f.yaml:1: a word that starts with !"},
		{"defaults: !mine {tx: 50ms}", "warns f.yaml:1: a word that starts with !"},
		{"hooks: [{command: [/bin/sh, ! -x]}]", "fails f.yaml:1: command starts with !"},
		{"hooks: [{command: [/no/such, x]}]", `warns f.yaml:1: the hook's command "/no/such" does`},
		{"hooks: [{command: [/]}]", `warns f.yaml:1: the hook's command "/" is not a`},
		{"hooks: [{command: " + plain + "}]", "warns f.yaml:1: the hook's command"},
	} {
		text := test[0]
		want := test[1]
		c, err := Parse("f.yaml", []byte(text))
		got := "\nfails " + strings.ReplaceAll(fmt.Sprint(err), "\n", "\nfails ")
		if err == nil {
			got = "\nwarns " + strings.Join(c.Warnings, "\nwarns ")
		}
		if !strings.Contains(got, "\n"+want) {
			t.Errorf("%s: want %q in:%s", text, want, got)
		}
	}
	script := "hooks:\n  - command:\n      - /bin/sh\n      - -c\n      - |\n        echo \"$A\"\n"
	if c := parse(t, script); len(c.Warnings) > 0 {
		t.Errorf("a script gives %q", c.Warnings)
	}
}

func TestEachSyntaxErrorHasItsOwnLine(t *testing.T) {
	var sessions strings.Builder
	for i := range 500 {
		fmt.Fprintf(&sessions, "  - {peer: \"10.0.%d.%d\"}\n", i/250, 1+i%250)
	}
	// Each mistake is on the last line of its text.
	for mistake, advice := range map[string]string{
		" - {peer: 10.1.0.1}":                     "indented",
		"   - {peer: 10.1.0.1}":                   "indented",
		"  - peer: 10.1.0.1\n   tx: 1s":           "indented",
		"  - peer: 10.1.0.1\n     tx: 1s":         "indented",
		"\t- {peer: 10.1.0.1}":                    "tab",
		"  - {peer: 10.1.0.1":                     "closing bracket",
		"  - {peer: 10.1.0.1}}":                   "too many",
		"  - {peer: 10.1.0.1},":                   "too many",
		"  - {peer: 10.1.0.1 tx: 1s}":             "comma",
		"  - {peer: 10.1.0.1, name: a #1}":        "comment",
		"  - {peer: \"10.1.0.1}":                  "not closed",
		"  - {peer: '10.1.0.1}":                   "not closed",
		"  - {peer: *nowhere}":                    "names no anchor",
		"  - {peer: 10.1.0.1, name: a\x01}":       "control character",
		"  - {peer: 10.1.0.1, name: \"C:\\dir\"}": "backslash",
		"  - peer: 10.1.0.1\n    tx 1s":           "needs a colon",
		"  - peer: 10.1.0.1\n    tx:1s":           "needs a colon",
		"  - peer: 2001:db8::":                    "needs quotes",
		`  - {prefix: ::/0, via: "2001:db8::2"}`:  "needs quotes",
		"  - {peer: ::1}":                         "needs quotes",
		"  - {from: [::/0]}":                      "needs quotes",
	} {
		for _, after := range []string{"", "\n\n# a comment\n\n" + sessions.String()} {
			_, err := Parse("f.yaml", []byte("sessions:\n"+sessions.String()+mistake+after))
			line := 502 + strings.Count(mistake, "\n")
			onlyThatLine := regexp.MustCompile(fmt.Sprintf(`^(f\.yaml:%d: .*\n?)+$`, line))
			if !onlyThatLine.MatchString(fmt.Sprint(err)) || !strings.Contains(fmt.Sprint(err), advice) {
				t.Errorf("%q with %d bytes after it gives %v", mistake, len(after), err)
			}
		}
	}
	for text, want := range map[string]string{
		"```yaml\na: 1\n```":                  ":1: this line is a Markdown code fence",
		"{prefix: ::/0}":                      ":1: an IPv6 address",
		"a: 'open\nb: 1":                      ":1: this is not valid YAML: a quote",
		"defaults:\n  tx:50ms\n  rx: 50ms":    ":2: a key needs a colon",
		"defaults: {\n tx: 1s\n rx: 1s,\n}\n": "comma",
	} {
		if _, err := Parse("f.yaml", []byte(text)); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q gives %v, want %q", text, err, want)
		}
	}
}
