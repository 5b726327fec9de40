package bench

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/cmd/bfd-lab/internal/farend"
	"github.com/bfd-agent/bfd-agent/cmd/internal/speaker"
	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// A workload is sessions at one interval, with the multiplier 3.
type workload struct {
	sessions int
	interval time.Duration
	signed   bool
	more     string // of our configuration
}

func sessions(n int, ms float64) workload {
	return workload{sessions: n, interval: time.Duration(ms*1000) * time.Microsecond}
}

func thousands(n int) string {
	if n < 1000 {
		return fmt.Sprint(n)
	}
	return fmt.Sprintf("%s,%03d", thousands(n/1000), n%1000)
}

func (w workload) String() string {
	return fmt.Sprintf("%s × %g ms", thousands(w.sessions), float64(w.interval.Microseconds())/1000)
}

func (w workload) forPeers(format string) string {
	var b strings.Builder
	for n := range w.sessions {
		fmt.Fprintf(&b, format, farend.Address(n))
	}
	return b.String()
}

func (w workload) defaults() string {
	auth := ""
	if w.signed {
		auth = ", auth: {type: meticulous-keyed-sha1, key-id: 1, secret: " + farend.Secret + "}"
	}
	return fmt.Sprintf("defaults: {tx: %v, rx: %[1]v%s}\ndynamic-discriminators: {max: 1000000}\n", w.interval, auth)
}

// A trial is one speaker under one workload.
type trial struct {
	workload
	name    string
	far     *farend.FarEnd
	near    *lab.Host
	process *lab.Process
	agent   *speaker.Agent // nil for a peer
	// allUp is how long after the start all sessions were Up; zero if never.
	allUp time.Duration
}

func (b *bench) prepare(name string, w workload) (t *trial, dir string, err error) {
	t = &trial{workload: w, name: name}
	t.far, err = farend.New()
	if err != nil {
		return t, "", err
	}
	t.near, err = lab.NewHost()
	if err != nil {
		return t, "", err
	}
	dir, err = os.MkdirTemp(b.Dir, "")
	return t, dir, err
}

func (b *bench) start(name string, w workload) (*trial, error) {
	t, dir, err := b.prepare(name, w)
	if err == nil {
		err = t.far.Connect(t.near, w.sessions)
	}
	if err != nil {
		return t, err
	}
	begin := time.Now()
	switch name {
	case bird:
		err = t.startBIRD(dir)
	case frr:
		err = t.startFRR(dir)
	default:
		err = t.startAgent(b.Bin, dir, name,
			w.defaults()+"sessions:\n"+w.forPeers("  - {peer: %v, interface: eth0}\n")+w.more)
	}
	if err == nil {
		t.settle(begin)
	}
	return t, err
}

func (t *trial) settle(begin time.Time) {
	if within(20*time.Second, func() bool { return t.far.Tally().Up == t.sessions }) {
		t.allUp = time.Since(begin)
	}
	time.Sleep(1500 * time.Millisecond) // for the last Polls
}

func (t *trial) startAgent(bin, dir, hal, config string) error {
	t.agent = &speaker.Agent{Host: t.near, Bin: bin, Dir: dir, Flags: []string{"--hal", hal}}
	err := t.agent.Configure(config)
	if err == nil {
		err = t.agent.Start()
	}
	t.process = t.agent.Process
	return err
}

func (t *trial) startBIRD(dir string) error {
	auth := ""
	if t.signed {
		auth = `authentication meticulous keyed sha1; password "` + farend.Secret + `" {id 1;};`
	}
	timers := fmt.Sprintf(`interface "*" {interval %d us; multiplier 3; %s};`, t.interval.Microseconds(), auth)
	b, err := speaker.StartBIRD(t.near, dir, timers+t.forPeers("neighbor %v dev \"eth0\";\n"))
	if err == nil {
		t.process = b.Process
	}
	return err
}

func (t *trial) startFRR(dir string) (err error) {
	f := speaker.FRR{Host: t.near, Dir: dir}
	_, err = f.Start("zebra", "")
	if err == nil {
		profile := fmt.Sprintf("bfd\n profile p\n  receive-interval %d\n  transmit-interval %[1]d\n exit\n",
			t.interval.Milliseconds())
		t.process, err = f.Start("bfdd", profile+t.forPeers(" peer %v\n  profile p\n exit\n"))
	}
	return err
}

func (t *trial) close() {
	if t.near != nil {
		t.near.Close()
	}
	if t.far != nil {
		t.far.Close()
	}
	time.Sleep(500 * time.Millisecond) // the kernel tears a namespace down in the background
}

// An outcome is how a trial went while it was watched.
type outcome struct {
	farend.Tally
	held bool
}

// watch runs during, and tells whether all sessions were Up throughout. A speaker
// that declares a failure says Down, so the far end sees the failures of both ends.
func (t *trial) watch(during func()) outcome {
	before := t.far.Tally()
	t.far.Reset()
	during()
	after := t.far.Tally()
	return outcome{after, before.Up == t.sessions && after.Up == t.sessions && after.Failures == 0}
}

func (o outcome) String() string {
	switch {
	case o.held:
		return "held; longest silence " + millis(o.Longest)
	case o.Failures == 0:
		return "not held: " + thousands(o.Up) + " Up"
	}
	return "not held: " + thousands(o.Failures) + " failures"
}

func (t *trial) isOurs() bool { return slices.Contains(ours, t.name) }
