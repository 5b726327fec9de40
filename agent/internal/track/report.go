package track

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
)

// reportBatch is how many entries are looked at in a row, so that a long list delays no failover.
const reportBatch = 256

// An Outcome is what has become of a next hop or a rule.
type Outcome struct {
	Installed bool
	Reason    string // why it is not, or is not in use
	// ShadowedBy is another program's route that the kernel prefers, if there is one.
	ShadowedBy string
	// Session is the path of the session that it follows, and zero if there is none.
	Session hal.Path
	// Failed is set if the reason is that session's failure, or the hold-down after one.
	Failed bool
	// Refused is set if the reason is the kernel's.
	Refused bool
}

// A RouteReport is one next hop of the configuration.
type RouteReport struct {
	Route     *config.Route
	Table     uint32 // zero while its VRF is absent
	Interface string // that it leaves by, if that is known
	Outcome
}

// A RuleReport is one rule of the configuration.
type RuleReport struct {
	Rule       platform.Rule
	Configured *config.Rule
	Outcome
}

// Report calls send with batches of next hops, and then of rules, in the configuration's order.
func (t *Tracker) Report(ctx context.Context, send func([]RouteReport, []RuleReport) error) error {
	var p wanted
	for current := false; !current; {
		err := t.query(ctx, func(k *kernel) {
			p = k.wanted
			current = t.next.Load() == nil // or else a reload has yet to be taken in
		})
		if err != nil {
			return err
		}
	}
	for batch := range slices.Chunk(p.routes, reportBatch) {
		reports, err := reportOn(ctx, t, batch, (*kernel).reportRoute)
		if err == nil {
			err = send(reports, nil)
		}
		if err != nil {
			return err
		}
	}
	for batch := range slices.Chunk(p.rules, reportBatch) {
		reports, err := reportOn(ctx, t, batch, (*kernel).reportRule)
		if err == nil {
			err = send(nil, reports)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func reportOn[T, R any](ctx context.Context, t *Tracker, batch []T, report func(*kernel, T) R) ([]R, error) {
	reports := make([]R, len(batch))
	err := t.query(ctx, func(k *kernel) {
		for i, item := range batch {
			reports[i] = report(k, item)
		}
	})
	return reports, err
}

// query has the Tracker's goroutine run read, and waits for that.
func (t *Tracker) query(ctx context.Context, read func(*kernel)) error {
	finished := make(chan struct{})
	task := func(k *kernel) {
		read(k)
		close(finished)
	}
	select {
	case t.queries <- task:
		<-finished
		return nil
	case <-t.done:
		return manager.ErrClosed
	case <-ctx.Done():
		return ctx.Err()
	}
}

const notYet = "it is about to be installed"

func (k *kernel) reportRoute(r *route) RouteReport {
	report := RouteReport{Route: r.Route, Interface: cmp.Or(r.Interface, r.testedInterface())}
	if r.gate != nil {
		report.Session = r.gate.path
	}
	table, ok := k.tableOf(r)
	if !ok {
		report.Reason = fmt.Sprintf("there is no VRF %s", r.VRF)
		return report
	}
	report.Table = table
	if r.AwaitsGateway() {
		report.Reason = fmt.Sprintf("no other program has a default route with a gateway on %s", r.Interface)
		return report
	}
	d := cmp.Or(k.destinations[place{r.Prefix, table}], &destination{})
	w := k.resolve(r, d.hops(r.Metric))
	report.Interface = cmp.Or(report.Interface, w.link.Name)
	report.Installed = w.present
	if !w.present {
		k.explainAbsence(&report.Outcome, r, w, d)
	}
	if other, beaten := d.shadowOf(r); beaten {
		report.ShadowedBy = k.describe(other)
		if report.Reason == "" || report.Reason == notYet {
			report.Reason = "shadowed by " + report.ShadowedBy + ": " + d.remedy()
		}
	}
	return report
}

// explainAbsence enters why a route is not installed.
func (k *kernel) explainAbsence(o *Outcome, r *route, w way, d *destination) {
	hindrance := k.hindrance(r, w)
	obstacle := r.gate.obstacle(r.OnAdminDown)
	knowsItsLink := r.Interface != "" || w.link.Index != 0
	switch {
	case hindrance != "" && (knowsItsLink || obstacle == ""):
		o.Reason = hindrance
	case obstacle != "":
		o.Reason = obstacle
		o.Failed = r.gate.keptOutByFailure()
	case d.refusal != nil:
		o.Reason = "the kernel refuses it: " + d.refusal.Error()
		o.Refused = true
	default:
		o.Reason = r.gate.lastObstacle(r.OnAdminDown)
	}
}

func (g *gate) keptOutByFailure() bool { return g.verdict == status.Failed && !g.drained }

func (k *kernel) reportRule(r rule) RuleReport {
	report := RuleReport{Rule: r.Rule, Configured: r.configured, Outcome: Outcome{Session: r.gate.path}}
	obstacle := r.gate.obstacle(r.configured.OnAdminDown)
	switch {
	case k.rules[r.Rule]:
		report.Installed = true
	case obstacle != "":
		report.Reason = obstacle
		report.Failed = r.gate.keptOutByFailure()
	case k.complaint != "" && r.gate.verdict == status.Usable:
		report.Reason = "the kernel refuses it: " + k.complaint
		report.Refused = true
	default:
		report.Reason = r.gate.lastObstacle(r.configured.OnAdminDown)
	}
	return report
}

// obstacle says why decide keeps out what is not in the kernel, short of asking a probe.
// It returns "" if there is no such reason, as for a nil gate.
func (g *gate) obstacle(policy config.AdminDownPolicy) string {
	switch {
	case g == nil:
		return ""
	case g.drained:
		return "its session is drained"
	case g.addressLost():
		return "its session has no address or route to send by"
	case g.verdict == status.Usable:
		return ""
	case g.verdict == status.Failed:
		return "its session is down"
	case g.verdict == status.Undecided:
		return "its session has yet to come Up"
	case policy == config.Withdraw:
		return "its session is shut down, and on-admin-down is withdraw"
	case g.standing != status.Usable:
		return "its session is shut down, and was not working before that"
	}
	return ""
}

// lastObstacle is the reason that remains when there is no other.
func (g *gate) lastObstacle(policy config.AdminDownPolicy) string {
	if g != nil && g.verdict == status.ShutDown && policy == config.Probe {
		return "its session is shut down, and the next hop has no carrier or does not answer ARP or ND"
	}
	return notYet
}
