package config

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

const withProfile = `defaults: {multiplier: 5, control-plane-independent: true}
interfaces: [{name: eth0, tx: 300ms, rx: 300ms}]
sessions: [{name: s, peer: 192.0.2.2, interface: eth0, profile: a/b, pad-to: 99}]
profiles: [{name: a/b, tx: 50ms, pad-to: 50, control-plane-independent: false}]
`

func TestASessionFallsThroughItsProfile(t *testing.T) {
	c := parse(t, withProfile)
	got := c.Effective(c.Sessions[0])
	if got.PadTo != 99 || got.TX != 50*time.Millisecond || got.Independent != Off ||
		got.RX != 300*time.Millisecond || got.Multiplier != 5 {
		t.Errorf("got %+v", got)
	}
}

func TestBadProfilesAreRefused(t *testing.T) {
	for file, want := range map[string]string{
		"sessions: [{peer: 192.0.2.2, profile: fast}]":    `no profile named "fast"`,
		"profiles: [{tx: 50ms}]":                          "a profile needs a name",
		"profiles: [{name: a}, {name: a}]":                "this profile repeats",
		"profiles: [{name: a, peer: 192.0.2.2}]":          `unknown key "peer"`,
		"profiles: [{name: a, profile: b}]":               `unknown key "profile"`,
		"profiles: [{name: a, auth: {type: keyed-sha1}}]": "auth:",
		"profiles: [{name: a, host-stack: true}]\n" +
			"sessions: [{peer: 192.0.2.2, interface: bond0, micro-bfd: true, profile: a}]": "micro-bfd cannot",
	} {
		if _, err := Parse("f.yaml", []byte(file)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", file, err, want)
		}
	}
}

func TestProfilesAtRunTime(t *testing.T) {
	file := parse(t, withProfile)
	var layer Layer
	current := file
	change := func(edit func(*Edit) error) error {
		e := file.Edit(layer, current)
		if err := edit(e); err != nil {
			return err
		}
		next, merged, err := e.Finish()
		if err == nil {
			layer = next
			current = merged
		}
		return err
	}
	useNew := func(e *Edit) error { return e.Set(Session, "s", Values{"profile": "new"}) }
	deleteNew := func(e *Edit) error { return e.Delete(Profile, "new") }

	if change(useNew) == nil {
		t.Error("a session selects a profile that is not there")
	}
	labtest.Must(t, change(func(e *Edit) error { return e.Set(Profile, "new", Values{"tx": "7ms"}) }))
	labtest.Must(t, change(useNew))
	if got := current.Effective(current.Entry(Session, "s")); got.TX != 7*time.Millisecond || got.Independent != On {
		t.Errorf("got %+v", got)
	}
	if change(deleteNew) == nil || change(func(e *Edit) error { return e.Delete(Profile, "a/b") }) == nil {
		t.Error("a profile that is in use, or in the file, was deleted")
	}
	labtest.Must(t, change(func(e *Edit) error { return e.Unset(Session, "s", "profile") }))
	labtest.Must(t, change(deleteNew))

	// The first release reads no other keys than these.
	stored, err := json.Marshal(layer)
	if err != nil || string(stored) != `{"interfaces":{},"sessions":{}}` {
		t.Errorf("the layer is %s, %v", stored, err)
	}
}
