package metrics

import (
	"fmt"

	"github.com/bfd-agent/bfd-agent/agent/internal/health"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
	"github.com/bfd-agent/bfd-agent/agent/internal/track"
)

var (
	routeCount     = describe("routes", "Next hops of the configuration in each state.", "state")
	ruleCount      = describe("rules", "Rules of the configuration in each state.", "state")
	routeInstalled = describe("route_installed", "1 if the next hop is in the kernel.",
		"prefix", "via", "interface", "table", "metric")
)

func (s sink) routeCounts(report *health.Report) {
	for state, n := range report.RouteCounts {
		s.gauge(routeCount, float64(n), string(state))
	}
	for state, n := range report.RuleCounts {
		s.gauge(ruleCount, float64(n), string(state))
	}
}

func (s sink) routes(all []track.RouteReport) {
	// Routes whose VRFs or gateways are not there can have the same labels.
	installed := map[[5]string]bool{}
	for _, r := range all {
		labels := [...]string{
			r.Route.PrefixText(), r.Route.ViaText(), rpc.Text(r.Interface), fmt.Sprint(r.Table),
			fmt.Sprint(r.Route.Metric),
		}
		installed[labels] = installed[labels] || r.Installed
	}
	for labels, is := range installed {
		s.flag(routeInstalled, is, labels[:]...)
	}
}
