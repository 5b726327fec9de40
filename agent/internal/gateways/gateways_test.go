package gateways

import (
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// A rig is a Finder in a simulated world. It notes the next hop of the first route in each configuration.
type rig struct {
	*testing.T
	*simtest.World
	mu      sync.Mutex
	applied []string
}

func run(t *testing.T, route string, before []platform.Route, test func(*rig)) {
	labtest.Bubble(t, func(t *testing.T) {
		r := &rig{T: t, World: simtest.New(t, 2)}
		for _, route := range before {
			r.AddRoute(route, false)
		}
		hold := r.Attach()
		open := func(changed func(platform.RouteKey)) (Router, error) { return hold.OpenRouter(changed), nil }
		f, err := New(r.World, open, r.note, slog.New(slog.DiscardHandler))
		labtest.Must(t, err)
		defer f.Close()
		hold.FollowHost(f.HostChanged)
		c, err := config.Parse("f.yaml", []byte("routes: [{via: dhcp, interface: eth0, "+route+"}]"))
		labtest.Must(t, err)
		f.Configure(c)
		test(r)

		simtest.Pass(time.Minute)
		dumps := r.Dumps()
		simtest.Pass(time.Minute)
		if r.Dumps() != dumps {
			t.Error("it does not fall idle")
		}
	})
}

func (r *rig) note(c *config.Config) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.applied = append(r.applied, c.Routes[0].PrefixText()+" "+c.Routes[0].ViaText())
}

// expect checks what was applied since the last call.
func (r *rig) expect(when string, want ...string) {
	r.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(r.applied, want) {
		r.Errorf("%s it applies %q, want %q", when, r.applied, want)
	}
	r.applied = nil
}

func defaultVia(gateway string, metric uint32) platform.Route {
	via := netip.MustParseAddr(gateway)
	key := platform.RouteKey{Prefix: netip.PrefixFrom(via, 0).Masked(), Table: unix.RT_TABLE_MAIN, Metric: metric}
	return platform.Route{RouteKey: key, Hops: []platform.NextHop{{Via: via, Link: simtest.LinkOf(via) + 1}}}
}

func TestWhichGatewayIsTaken(t *testing.T) {
	ours := defaultVia("10.0.0.9", 1)
	ours.Ours = true
	v4 := defaultVia("10.0.0.2", 100)
	v6 := defaultVia("fd00::2", 1024)
	for _, c := range []struct {
		route  string
		others []platform.Route
		want   string
	}{
		{"prefix: default", nil, "default dhcp"},
		{"prefix: default", []platform.Route{ours, defaultVia("10.0.1.2", 5)}, "default dhcp"},
		{"prefix: default", []platform.Route{v6, defaultVia("10.0.0.3", 200), v4, ours}, "0.0.0.0/0 10.0.0.2"},
		{"prefix: default", []platform.Route{v6}, "::/0 fd00::2"},
		{"prefix: '2001:db8::/32'", []platform.Route{v4, v6}, "2001:db8::/32 fd00::2"},
		{"prefix: 203.0.113.0/24", []platform.Route{v6}, "203.0.113.0/24 dhcp"},
		{"prefix: '::/0', metric: 9", []platform.Route{defaultVia("fd00:1::2", 1024), v6}, "::/0 fd00::2"},
		{"prefix: '::/0', table: 7", []platform.Route{defaultVia("fd00:1::2", 1024), v6}, "::/0 fd00::2"},
	} {
		run(t, c.route, c.others, func(r *rig) { r.expect("with "+c.route, c.want) })
	}
}

func TestAGatewayIsFollowed(t *testing.T) {
	first := defaultVia("10.0.0.2", 100)
	run(t, "prefix: default", []platform.Route{first}, func(r *rig) {
		r.expect("at once", "0.0.0.0/0 10.0.0.2")
		r.DeleteRoutes(false)
		simtest.Pass(linger - time.Second)
		r.AddRoute(first, false)
		simtest.Pass(time.Minute)
		r.expect("through a renewal")

		r.Set(0, simtest.Condition{Disabled: true})
		simtest.Pass(time.Hour)
		r.Set(0, simtest.Condition{})
		simtest.Pass(linger - time.Second)
		r.expect("while the link is away")
		r.AddRoute(defaultVia("10.0.0.3", 100), false)
		simtest.Pass(time.Second)
		r.expect("with a new lease", "0.0.0.0/0 10.0.0.3")

		r.Set(0, simtest.Condition{NoAddress: true})
		simtest.Pass(linger + 2*time.Second)
		r.expect("without a lease", "default dhcp")
	})
}
