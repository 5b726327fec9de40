package ctl

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/client"
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/operatorapi"
)

// The exit statuses of status, beside zero.
const (
	statusUnhealthy = 1
	statusNoAgent   = 2
)

// statusTimeout is how long an agent may take before it counts as none.
const statusTimeout = 10 * time.Second

// These fields are promised for good.
type statusJSON struct {
	Healthy  bool                `json:"healthy"`
	Version  string              `json:"version"`
	Started  time.Time           `json:"started"`
	Backends []backendJSON       `json:"backends"`
	Sessions map[string]uint32   `json:"sessions"`
	Problems []problemJSON       `json:"problems"`
	Failures []recentFailureJSON `json:"recent_failures"`
}

type problemJSON struct {
	Kind      string `json:"kind"`
	Unhealthy bool   `json:"unhealthy"`
	Text      string `json:"text"`
	Remedy    string `json:"remedy"`
}

// State is null if the session is deleted.
type recentFailureJSON struct {
	Peer      string    `json:"peer"`
	Name      string    `json:"name"`
	Interface string    `json:"interface"`
	Member    string    `json:"member"`
	VRF       string    `json:"vrf"`
	State     *string   `json:"state"`
	Failures  uint32    `json:"failures"`
	Last      time.Time `json:"last_failure"`
	Reason    string    `json:"reason"`
}

func (p *program) status() *cobra.Command {
	return p.jsonFlag(&cobra.Command{
		Use: "status", Short: "Show the agent's health, and what to do about each problem", Args: cobra.NoArgs,
		Long: `Show the agent's health, each problem with what to do about it, and the failures of the last day.

    0  healthy, though it may list warnings
    1  unhealthy, as /healthz is
    2  no agent answers`,
		RunE: p.connected(func(ctx context.Context, _ *client.Client, _ []string) error {
			report, err := p.readStatus(ctx)
			switch status.Code(err) {
			case codes.OK:
			case codes.DeadlineExceeded:
				return exit{statusNoAgent, fmt.Errorf("the agent at %s does not answer", p.socket)}
			case codes.Unavailable:
				return exit{statusNoAgent, err}
			default:
				return err
			}
			out := toStatusJSON(report)
			if p.json {
				err = writeJSON(p.screen, out, "  ")
			} else {
				p.printStatus(report, out.Healthy)
			}
			if err == nil && !out.Healthy {
				return exit{status: statusUnhealthy}
			}
			return err
		}),
	})
}

func (p *program) readStatus(ctx context.Context) (*operatorapi.GetStatusResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	stream, err := p.operator.GetStatus(ctx, &operatorapi.GetStatusRequest{})
	if err != nil {
		return nil, err
	}
	report := &operatorapi.GetStatusResponse{}
	return report, mergeBatches(stream, report)
}

func (s screen) printStatus(report *operatorapi.GetStatusResponse, healthy bool) {
	p := &page{screen: s}
	health := "healthy"
	if !healthy {
		health = "UNHEALTHY"
	}
	p.addWrapped(essential, "", fmt.Sprintf("bfd-agent %s is %s, and has run for %s.",
		report.GetVersion(), health, age(report.GetStarted().AsTime())))
	var backends []string
	for _, b := range report.GetBackends() {
		use := config.Count(int(b.GetSessions()), "session")
		if b.Load != nil {
			use += ", load " + loadText(b)
		}
		backends = append(backends, b.GetName()+" ("+use+")")
	}
	p.addWrapped(useful, "Backends: ", strings.Join(backends, ", ")+".")
	p.addWrapped(essential, "", tallyOf(report.GetSessions())+".")
	p.addProblems(report.GetProblems())
	p.addFailures(report.GetFailures())
	p.print()
}

// addProblems gives those of one kind their remedy once, if it is the same. If room is short the first of each stays.
func (p *page) addProblems(problems []*operatorapi.Problem) {
	p.addLine(minor, "")
	if len(problems) == 0 {
		p.addLine(essential, "No problems.")
	}
	for i, problem := range problems {
		label := "warning: "
		if problem.GetUnhealthy() {
			label = "problem: "
		}
		isFirst := i == 0 || problems[i-1].GetKind() != problem.GetKind()
		w := trifle
		if isFirst {
			w = essential
		}
		p.addWrapped(w, label, problem.GetText())
		if isFirst || problems[i-1].GetRemedy() != problem.GetRemedy() {
			p.addWrapped(min(w, important), "      -> ", problem.GetRemedy())
		}
	}
}

// addFailures has the latest last, which is the one that stays if room is short.
func (p *page) addFailures(failures []*operatorapi.RecentFailure) {
	if len(failures) == 0 {
		return
	}
	p.addLine(minor, "")
	p.addLine(essential, "Failed in the last day: "+config.Count(len(failures), "session")+". See bfdctl history PEER.")
	for i, f := range slices.Backward(failures) {
		s := f.GetSession()
		now := "now " + stateTitle(s)
		if stateKeyword(s) == "" {
			now = "since deleted"
		}
		w := trifle
		if i < 3 {
			w = useful
		}
		p.addWrapped(w, "  ", fmt.Sprintf("%s on %s, %s: %s, the last %s ago: %s", peerAndName(s), place(s), now,
			config.Count(int(f.GetCount()), "failure"), age(f.GetLast().AsTime()), f.GetReason()))
	}
}

func toStatusJSON(report *operatorapi.GetStatusResponse) statusJSON {
	out := statusJSON{
		Healthy: true, Version: report.GetVersion(), Started: report.GetStarted().AsTime(),
		Sessions: report.GetSessions(),
		Backends: []backendJSON{}, Problems: []problemJSON{}, Failures: []recentFailureJSON{},
	}
	for _, b := range report.GetBackends() {
		out.Backends = append(out.Backends, toBackendJSON(b))
	}
	for _, p := range report.GetProblems() {
		out.Healthy = out.Healthy && !p.GetUnhealthy()
		out.Problems = append(out.Problems, problemJSON{p.GetKind(), p.GetUnhealthy(), p.GetText(), p.GetRemedy()})
	}
	for _, f := range report.GetFailures() {
		s := f.GetSession()
		out.Failures = append(out.Failures, recentFailureJSON{
			s.GetPeer(), s.GetName(), s.GetInterface(), s.GetMember(), s.GetVrf(),
			nilIfZero(stateKeywords[s.GetState()]),
			f.GetCount(), f.GetLast().AsTime(), f.GetReason(),
		})
	}
	return out
}
