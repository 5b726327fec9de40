package static

import (
	"log/slog"
	"slices"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// run gives a test a function that loads a file, and returns the sessions in order.
func run(t *testing.T, test func(t *testing.T, fake *haltest.Fake, load func(string) []*status.Status)) {
	labtest.Bubble(t, func(t *testing.T) {
		fake := haltest.NewFake(9)
		m := manager.New(fake, &config.Config{}, slog.New(slog.DiscardHandler))
		m.Start()
		defer m.Stop(false)
		sessions := New(m)
		test(t, fake, func(file string) []*status.Status {
			c, err := config.Parse("f.yaml", []byte(file))
			labtest.Must(t, err)
			m.Atomically(func() {
				m.Configure(c)
				sessions.Configure(c)
			})
			return slices.SortedFunc(slices.Values(m.View().Sessions), status.Compare)
		})
	})
}

func TestARenamedOrNarrowedSessionGoesOn(t *testing.T) {
	run(t, func(t *testing.T, _ *haltest.Fake, load func(string) []*status.Status) {
		before := load("sessions: [{name: a, peer: 192.0.2.2}, {peer: 192.0.2.3}, {peer: 192.0.2.4}]")
		after := load("sessions: [{name: b, peer: 192.0.2.2}, {peer: 192.0.2.3, interface: eth0}]")
		if len(after) != 2 || after[0].ID != before[0].ID || after[0].Name != "b" || after[1].ID != before[1].ID {
			t.Errorf("%+v became %+v", before, after)
		}
	})
}

func TestMicroBFDIsLeftToTheLAG(t *testing.T) {
	run(t, func(t *testing.T, _ *haltest.Fake, load func(string) []*status.Status) {
		if all := load("sessions: [{peer: 192.0.2.2, interface: bond0, micro-bfd: true}]"); len(all) != 0 {
			t.Errorf("there is %+v", all[0])
		}
	})
}

func TestASessionIsSentByTheRouteThatFollowsIt(t *testing.T) {
	run(t, func(t *testing.T, fake *haltest.Fake, load func(string) []*status.Status) {
		const session = "sessions: [{name: far, peer: 198.51.100.9, multihop: true}]\n"
		for _, via := range []string{"192.0.2.2", "192.0.3.2"} {
			id := load(session + "routes: [{prefix: 0.0.0.0/0, session: far, via: " + via + "}]")[0].ID
			if s, _ := fake.Session(id); s.NextHop.Via.String() != via {
				t.Errorf("it is sent by %v, want %s", s.NextHop, via)
			}
		}
		if s, _ := fake.Session(load(session)[0].ID); s.NextHop.Via.IsValid() {
			t.Errorf("without a route it is still sent by %v", s.NextHop)
		}
	})
}
