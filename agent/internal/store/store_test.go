package store

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

const file = "sessions: [{peer: 192.0.2.2, interface: eth0}]"

func parse(t *testing.T, text string) *config.Config {
	t.Helper()
	c, err := config.Parse("f.yaml", []byte(text))
	labtest.Must(t, err)
	return c
}

func open(t *testing.T, stored string) *Store {
	t.Helper()
	dir := t.TempDir()
	labtest.Must(t, os.WriteFile(dir+"/"+layerFile, []byte(stored), 0o600))
	return Open(dir, parse(t, file), slog.New(slog.DiscardHandler))
}

func read(t *testing.T, name string) string {
	t.Helper()
	data, err := os.ReadFile(name)
	labtest.Must(t, err)
	return string(data)
}

func add(e *config.Edit) error {
	return e.Set(config.Session, "new", config.Values{"peer": "192.0.2.9"})
}

func TestVersion1Opens(t *testing.T) {
	fixture := read(t, "testdata/runtime-v1.json")
	s := open(t, fixture)
	labtest.Must(t, s.Damage())
	c := s.Config()
	auth := wire.Auth{Type: wire.KeyedSHA1, Keys: []wire.Key{{ID: 7, Secret: "sesame"}, {ID: 8, Secret: "\x00\xff"}}}
	eth1 := c.Entry(config.Interface, "eth1")
	added := c.Entry(config.Session, "added")
	if eth1.TX != 3300*time.Microsecond || len(eth1.Unsolicited.From) != 2 ||
		!added.Path.Multihop || !added.Auth.Wire().Equal(auth) ||
		c.Entry(config.Session, "192.0.2.2@eth0").Shutdown != config.On {
		t.Errorf("got %+v and %+v", eth1, added)
	}
	labtest.Must(t, s.Change(func(*config.Edit) error { return nil }))
	if read(t, s.path) != fixture {
		t.Errorf("it is written back as %s", read(t, s.path))
	}
}

func TestADamagedFileIsKept(t *testing.T) {
	for _, damaged := range []string{
		"", `{"version": 1, "sess`, `{"version": 2}`, `{"version": 1, "routes": {}}`,
		`{"version": 1, "sessions": {"x": {"tx": "5"}}}`,
	} {
		s := open(t, damaged)
		err := s.Change(add)
		if !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), s.path) || read(t, s.path) != damaged ||
			len(s.Config().Sessions) != 1 {
			t.Errorf("with %q a change gives %v", damaged, err)
		}
		labtest.Must(t, os.Remove(s.path))
		s.Replace(parse(t, file))
		labtest.Must(t, s.Change(add))
	}
}

func TestAFullDiskChangesNothing(t *testing.T) {
	fixture := read(t, "testdata/runtime-v1.json")
	s := open(t, fixture)
	before := s.Config()
	labtest.Must(t, os.Symlink("/dev/full", s.path+".new"))
	err := s.Change(add)
	if !errors.Is(err, ErrStorage) || !errors.Is(err, syscall.ENOSPC) || s.Config() != before ||
		read(t, s.path) != fixture {
		t.Errorf("got %v", err)
	}
	labtest.Must(t, s.Change(func(*config.Edit) error { return nil }))
	if read(t, s.path) != fixture {
		t.Error("the change that failed was saved with the next")
	}
}

func TestAChangeCannotUndoAnother(t *testing.T) {
	s := open(t, `{"version": 1}`)
	s.Replace(parse(t, "sessions: [{name: a, peer: 192.0.2.1}, {name: b, peer: 192.0.2.2}]"))
	take := func(name string) error {
		return s.Change(func(e *config.Edit) error {
			return e.Set(config.Session, name, config.Values{"local-discriminator": "5"})
		})
	}
	labtest.Must(t, take("b"))
	if take("a") == nil {
		t.Error("a took the discriminator of b")
	}
}

func TestAChangeThatNoLongerFitsIsKept(t *testing.T) {
	s := open(t, `{"version": 1}`)
	labtest.Must(t, s.Change(add))
	s.Replace(parse(t, "sessions: [{peer: 192.0.2.9}]"))
	labtest.Must(t,
		s.Change(func(e *config.Edit) error { return e.Set(config.Interface, "eth0", config.Values{"tx": "1s"}) }))
	if s.Config().Entry(config.Session, "new") != nil {
		t.Error("the file did not win")
	}
	s.Replace(parse(t, file))
	if s.Config().Entry(config.Session, "new") == nil {
		t.Error("the change was lost")
	}
}

func TestChangesAtRunTimeFollowACardsNewName(t *testing.T) {
	file := func(card string) *config.Config {
		c, err := config.Parse("f.yaml", fmt.Appendf(nil, `cards: [{name: %s, address: "unix:/1"}]
sessions: [{peer: 192.0.2.2, interface: %[1]s/eth0, local: 192.0.2.1}]`, card))
		labtest.Must(t, err)
		return c
	}
	on := func(port string) hal.Path { return hal.Path{Peer: netip.MustParseAddr("192.0.2.9"), Interface: port} }
	dir := t.TempDir()
	log := slog.New(slog.DiscardHandler)
	s := Open(dir, file("pe1"), log)
	labtest.Must(t, s.Change(func(e *config.Edit) error {
		return errors.Join(e.SetDrain(on("pe1/eth1"), true), e.SetShutdownOf(on("pe1/eth2"), config.On),
			e.Set(config.Session, "192.0.2.2@pe1/eth0,from:192.0.2.1", config.Values{"shutdown": "true"}),
			e.Set(config.Session, "added", config.Values{"peer": "fe80::2%pe1/eth3"}),
			e.Set(config.Interface, "pe1/eth3", config.Values{"multiplier": "9"}))
	}))
	s.Replace(file("pe9"))
	for _, c := range []*config.Config{s.Config(), Open(dir, file("pe9"), log).Config()} {
		if !c.Drained(on("pe9/eth1")) || c.ShutdownOf(on("pe9/eth2")) != config.On {
			t.Errorf("the drains are %v, and the shutdowns %v", c.Drains(), c.Shutdowns())
		}
		if len(c.Sessions) != 2 || c.Sessions[0].Shutdown != config.On || c.Effective(c.Sessions[1]).Multiplier != 9 {
			t.Errorf("the sessions are %+v", c.Sessions)
		}
	}
}
