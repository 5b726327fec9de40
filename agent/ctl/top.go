package ctl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/client"
)

const (
	enterScreen = "\x1b[?1049h\x1b[?25l\x1b[?7l" // the alternate one, without a cursor or wrapping
	leaveScreen = "\x1b[?7h\x1b[?25h\x1b[?1049l"
	topHeading  = 4 // lines above the first session
	topSeconds  = 60
)

func (p *program) top() *cobra.Command {
	cmd := &cobra.Command{
		Use: "top [PEER]", Short: "Show a live table, with each session's last minute", Args: cobra.MaximumNArgs(1),
	}
	selector := selectorFlags(cmd)
	state := newStateFlag(cmd)
	cmd.RunE = p.connected(func(ctx context.Context, c *client.Client, args []string) error {
		if !term.IsTerminal(int(os.Stdin.Fd())) || !term.IsTerminal(int(os.Stdout.Fd())) {
			return errors.New("top needs a terminal; use watch or show sessions")
		}
		read := func() ([]*api.Session, error) {
			ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
			defer cancel()
			return c.Sessions(ctx, selector(args))
		}
		if err := checkName(ctx, c, selector(args).GetPeer()); err != nil {
			return err
		}
		sessions, err := read()
		if err != nil {
			return err
		}
		view := &topView{state: state, past: p.readPast(ctx, sessions, time.Now().Add(-topSeconds*time.Second))}
		view.take(sessions)
		saved, err := term.MakeRaw(int(os.Stdin.Fd()))
		if err != nil {
			return err
		}
		_, _ = p.out.WriteString(enterScreen)
		p.runTop(ctx, view, read)
		_, _ = p.out.WriteString(leaveScreen)
		return term.Restore(int(os.Stdin.Fd()), saved)
	})
	return cmd
}

// A topView is what top shows.
type topView struct {
	state *stateFlag
	past  *past

	summary  string
	sessions []*api.Session
	first    int // the one at the top of the page
}

func (v *topView) take(sessions []*api.Session) {
	v.summary = tally(sessions)
	known := v.past.transitions
	v.past.transitions = map[pathKey][]*api.Transition{} // so that deleted sessions are forgotten
	for _, s := range sessions {
		v.past.transitions[keyOf(s)] = known[keyOf(s)]
		v.past.extend(s, time.Now().Add(-topSeconds*time.Second))
	}
	v.sessions = v.state.pick(sessions)
	slices.SortStableFunc(v.sessions, func(a, b *api.Session) int { return cmp.Compare(urgency(b), urgency(a)) })
}

// draw returns how many sessions a page has.
func (v *topView) draw(s screen) (page int) {
	width, height, _ := term.GetSize(int(os.Stdout.Fd()))
	width = cmp.Or(width, consoleWidth)
	height = cmp.Or(height, consoleHeight)
	page = max(1, height-topHeading)
	v.first = max(0, min(v.first, len(v.sessions)-page))
	lines := []string{time.Now().Format(time.TimeOnly) + "  " + v.summary}
	lines = append(lines, topLegend(width)...)
	lines = append(lines, s.topTable(v.sessions[v.first:min(v.first+page, len(v.sessions))], v.past.ends, width)...)
	lines = lines[:min(len(lines), height)]
	_, _ = s.out.WriteString("\x1b[H" + strings.Join(lines, "\x1b[K\r\n") + "\x1b[K\x1b[J")
	return page
}

func (p *program) runTop(ctx context.Context, view *topView, read func() ([]*api.Session, error)) {
	keys := make(chan key)
	go readKeys(os.Stdin, keys)
	resized := make(chan os.Signal, 1)
	signal.Notify(resized, syscall.SIGWINCH)
	tick := time.Tick(time.Second)
	for {
		page := view.draw(p.screen)
		if err := p.out.Flush(); err != nil {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-resized:
		case <-tick:
			sessions, err := read()
			if err != nil {
				view.sessions = nil
				view.summary = printable(p.explain(err), "")
				continue
			}
			view.take(sessions)
		case pressed, open := <-keys:
			if !open || pressed == quit {
				return
			}
			view.first += map[key]int{lineDown: 1, lineUp: -1, pageDown: page, pageUp: -page}[pressed]
		}
	}
}

// topLegend returns two lines, of which the second is empty if there is room in the first.
func topLegend(width int) []string {
	const keys = "q quit, j k or arrows scroll, space next page."
	const marks = "History: . Up, X Down, i Init, a AdminDown"
	if len(keys+" "+marks) > width {
		return []string{keys, marks}
	}
	return []string{keys + " " + marks, ""}
}

// urgency puts sessions that are not Up first, with those that are shut down last among
// them, and then those that failed or lost packets lately.
func urgency(s *api.Session) int {
	switch {
	case s.GetState() != api.State_STATE_UP && s.GetVerdict() != api.Verdict_VERDICT_SHUT_DOWN:
		return 3
	case s.GetState() != api.State_STATE_UP:
		return 2
	case time.Since(s.GetLastFailure().AsTime()) < topSeconds*time.Second, s.GetCounters().GetLostLately() > 0:
		return 1
	}
	return 0
}

func (s screen) topTable(sessions []*api.Session, agentEnds []time.Time, width int) []string {
	rows := [][]string{{
		"RemoteAddr", "Name", "Interface", "State", "Since", "Detect", "Silence", "Lost", "Fails", "History",
	}}
	for _, session := range sessions {
		silence := "-"
		if longest := session.GetCounters().GetLongestSilence().AsDuration(); longest > 0 {
			silence = fmt.Sprintf("%.1f", longest.Seconds()*1000)
		}
		lost := "-"
		if c := session.GetCounters(); c != nil && c.Lost != nil {
			lost = number(c.GetLost())
		}
		rows = append(rows, []string{
			session.GetPeer(), orDash(givenName(session)), place(session), stateTitle(session),
			age(session.GetSince().AsTime()), millis(session.GetProtocol().GetDetectionTime()), silence, lost,
			number(session.GetFailures()), "|",
		})
	}
	rows = withoutEmpty(rows, "Name")
	rows, _ = fit(rows, width-len(" (60 s)"), "Silence", "Detect", "Since", "Fails", "Interface", "Lost", "Name")
	lines := s.table(rows)
	seconds := min(max(width-strings.Index(lines[0], "History"), 10), topSeconds)
	lines[0] += fmt.Sprintf(" (%d s)", seconds)
	for i, session := range sessions {
		lines[i+1] = strings.TrimSuffix(lines[i+1], "|") + s.marks(session, agentEnds, time.Now(), seconds)
	}
	return lines
}

// marks draws one for each second up to now: the worst state in it.
func (s screen) marks(session *api.Session, agentEnds []time.Time, now time.Time, seconds int) string {
	severity := []api.State{
		api.State_STATE_UNSPECIFIED, api.State_STATE_UP, api.State_STATE_ADMIN_DOWN, api.State_STATE_INIT,
		api.State_STATE_DOWN,
	}
	worst := make([]int, seconds)
	cover := func(state api.State, from, to time.Time) {
		for ago := max(0, int(now.Sub(to).Seconds())); ago <= min(int(now.Sub(from).Seconds()), seconds-1); ago++ {
			worst[ago] = max(worst[ago], slices.Index(severity, state))
		}
	}
	end := session.GetSince().AsTime()
	cover(session.GetState(), end, now)
	left := api.State_STATE_UNSPECIFIED // the state that was left at end
	for _, t := range slices.Backward(session.GetHistory()) {
		start := t.GetTime().AsTime()
		if start.Before(end) {
			// A session that did not outlive its agent had no state until the next one started.
			stop := slices.IndexFunc(agentEnds, func(at time.Time) bool { return at.After(start) && at.Before(end) })
			if stop >= 0 && t.GetTo() != left {
				end = agentEnds[stop]
			}
			cover(t.GetTo(), start, end)
			end = start
		}
		left = t.GetFrom()
	}
	if left == api.State_STATE_UP {
		cover(left, now.Add(-topSeconds*time.Second), end)
	}
	var b strings.Builder
	for _, level := range slices.Backward(worst) {
		b.WriteString(s.paint(stateTitles[severity[level]], " .aiX"[level:level+1]))
	}
	return b.String()
}
