package bench

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"
)

// A restart is watched from restartLead before the signal, and the speaker stays away for restartGap.
const (
	restartLead = time.Second
	restartGap  = time.Second
	restartSpan = 6 * time.Second
	restartStep = 10 * time.Millisecond
)

// A timeline has the share of sessions that the far end heard Up, at each restartStep.
type timeline []float64

func (l timeline) outage() (d time.Duration) {
	for _, share := range l {
		if share < 1 {
			d += restartStep
		}
	}
	return d
}

// restart restarts each speaker by the signal that its systemd unit sends.
func (b *bench) restart() error {
	w := sessions(100, 100)
	row := b.row(fmt.Sprintf("%v through a restart of %g s", w, restartGap.Seconds()), "no failure")
	b.restarts = map[string]timeline{}
	return b.each(everyone, w, func(t *trial) error {
		t.far.Reset()
		restarted := make(chan error, 1)
		go func() { restarted <- t.leaveAndReturn() }()
		line := t.follow()
		b.restarts[t.name] = line
		failures := t.far.Tally().Failures
		row.set(t.name, fmt.Sprintf("%d failures; not Up for %.1f s", failures, line.outage().Seconds()),
			failures == 0 && line.outage() == 0)
		return <-restarted
	})
}

func (t *trial) leaveAndReturn() error {
	time.Sleep(restartLead)
	signal := syscall.SIGTERM
	if t.isOurs() {
		signal = syscall.SIGUSR2
	}
	if err := t.process.Signal(signal); err != nil {
		return err
	}
	<-t.process.Exited()
	time.Sleep(restartGap)
	return t.launch()
}

func (t *trial) follow() (line timeline) {
	begin := time.Now()
	for at := time.Duration(0); at < restartSpan; at += restartStep {
		time.Sleep(time.Until(begin.Add(at)))
		tally := t.far.Tally()
		line = append(line, float64(tally.Up+tally.Slow)/float64(t.sessions))
	}
	return line
}

// restartChart draws a band for each speaker, which is red for the share of its sessions that were not Up.
func (r *report) restartChart() string {
	const (
		left, top    = 150, 62
		band, pitch  = 22, 32
		pixelsInStep = 0.8
	)
	x := func(d time.Duration) float64 { return left + pixelsInStep*float64(d/restartStep) }
	var b strings.Builder
	b.WriteString(`<text x="12" y="24" font-weight="bold">` +
		"What the peers see when the daemon restarts: 100 sessions at 3 × 100 ms</text>\n")
	y := top
	for _, speaker := range everyone {
		line := r.restarts[speaker]
		outcome := "stays Up"
		if line.outage() > 0 {
			outcome = fmt.Sprintf("Down for %.1f s", line.outage().Seconds())
		}
		fmt.Fprintf(&b, `<text x="%d" y="%d" text-anchor="end">%s</text><text x="%g" y="%[2]d">%[5]s</text>`,
			left-8, y+16, nameInChart(speaker), x(restartSpan)+8, outcome)
		fmt.Fprintf(&b, `<rect x="%d" y="%d" width="%g" height="%d" fill="#b7e1c1"/>`,
			left, y, x(restartSpan)-left, band)
		if slices.Min(line) < 1 {
			b.WriteString(`<polygon fill="#cf222e" points="`)
			for i, share := range line {
				fmt.Fprintf(&b, "%.1f,%.0f ", x(time.Duration(i)*restartStep), float64(y)+band*(1-share))
			}
			fmt.Fprintf(&b, `%g,%d %d,%[2]d"/>`, x(restartSpan), y, left)
		}
		b.WriteString("\n")
		y += pitch
	}
	fmt.Fprintf(&b, `<path d="M%g %d V%d" stroke="#1f2328" stroke-dasharray="3"/>`+
		`<text x="%[1]g" y="%[4]d">stopped, and started again %[5]g s later</text>`+"\n",
		x(restartLead), top-8, y-4, top-12, restartGap.Seconds())
	for at := time.Duration(0); at <= restartSpan; at += time.Second {
		fmt.Fprintf(&b, `<text x="%g" y="%d" text-anchor="middle">%.0f s</text>`,
			x(at), y+10, (at - restartLead).Seconds())
	}
	return svg(y+22, b.String()+"\n")
}
