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
		saved, err := term.MakeRaw(int(os.Stdin.Fd()))
		if err != nil {
			return err
		}
		_, _ = p.out.WriteString(enterScreen)
		p.runTop(ctx, sessions, read)
		_, _ = p.out.WriteString(leaveScreen)
		return term.Restore(int(os.Stdin.Fd()), saved)
	})
	return cmd
}

func (p *program) runTop(ctx context.Context, sessions []*api.Session, read func() ([]*api.Session, error)) {
	keys := make(chan byte)
	resized := make(chan os.Signal, 1)
	signal.Notify(resized, syscall.SIGWINCH)
	go func() {
		defer close(keys)
		key := make([]byte, 1)
		for {
			if _, err := os.Stdin.Read(key); err != nil {
				return
			}
			keys <- key[0]
		}
	}()
	var err error
	first := 0 // the session at the top of the page
	tick := time.Tick(time.Second)
	for {
		width, height, _ := term.GetSize(int(os.Stdout.Fd()))
		width = cmp.Or(width, consoleWidth)
		height = cmp.Or(height, 24)
		page := max(1, height-topHeading)
		first = max(0, min(first, len(sessions)-page))
		summary := tally(sessions)
		if err != nil {
			summary = printable(p.explain(err), "")
		}
		slices.SortStableFunc(sessions, func(a, b *api.Session) int { return cmp.Compare(urgency(b), urgency(a)) })
		lines := []string{
			time.Now().Format(time.TimeOnly) + "  " + summary,
		}
		lines = append(lines, topLegend(width)...)
		lines = append(lines, p.topTable(sessions[first:min(first+page, len(sessions))], width)...)
		lines = lines[:min(len(lines), height)]
		_, _ = p.out.WriteString("\x1b[H" + strings.Join(lines, "\x1b[K\r\n") + "\x1b[K\x1b[J")
		if p.out.Flush() != nil {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-resized:
		case <-tick:
			sessions, err = read()
		case key, open := <-keys:
			if !open || key == 'q' || key == 3 || key == 4 { // or Ctrl-C, or Ctrl-D
				return
			}
			// The arrows' sequences end in A and B, and those of the page keys have 5 and 6.
			first += map[byte]int{'j': 1, 'B': 1, 'k': -1, 'A': -1, ' ': page, '6': page, 'b': -page, '5': -page}[key]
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
// them, and then those that failed lately.
func urgency(s *api.Session) int {
	switch {
	case s.GetState() != api.State_STATE_UP && s.GetVerdict() != api.Verdict_VERDICT_SHUT_DOWN:
		return 3
	case s.GetState() != api.State_STATE_UP:
		return 2
	case time.Since(s.GetLastFailure().AsTime()) < topSeconds*time.Second:
		return 1
	}
	return 0
}

func (s screen) topTable(sessions []*api.Session, width int) []string {
	rows := [][]string{{"RemoteAddr", "Interface", "State", "Since", "Detect", "Silence", "Fails", "History"}}
	for _, session := range sessions {
		silence := "-"
		if longest := session.GetCounters().GetLongestSilence().AsDuration(); longest > 0 {
			silence = fmt.Sprintf("%.1f", longest.Seconds()*1000)
		}
		rows = append(rows, []string{
			session.GetPeer(), place(session), stateTitle(session), age(session.GetSince().AsTime()),
			millis(session.GetProtocol().GetDetectionTime()), silence, number(session.GetFailures()), "|",
		})
	}
	rows, _ = fit(rows, width-len(" (60 s)"), "Silence", "Detect", "Fails", "Since", "Interface")
	lines := s.table(rows)
	seconds := min(max(width-strings.Index(lines[0], "History"), 10), topSeconds)
	lines[0] += fmt.Sprintf(" (%d s)", seconds)
	for i, session := range sessions {
		lines[i+1] = strings.TrimSuffix(lines[i+1], "|") + s.history(session, time.Now(), seconds)
	}
	return lines
}

// history draws one mark for each second up to now: the worst state in it.
func (s screen) history(session *api.Session, now time.Time, seconds int) string {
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
	for _, t := range slices.Backward(session.GetHistory()) {
		if start := t.GetTime().AsTime(); start.Before(end) {
			cover(t.GetTo(), start, end)
			end = start
		}
	}
	var b strings.Builder
	for _, level := range slices.Backward(worst) {
		b.WriteString(s.paint(stateTitles[severity[level]], " .aiX"[level:level+1]))
	}
	return b.String()
}
