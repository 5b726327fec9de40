package bench

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/cmd/bfd-lab/internal/farend"
	"github.com/bfd-agent/bfd-agent/cmd/internal/pauses"
	"github.com/bfd-agent/bfd-agent/cmd/internal/speaker"
	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// A workload is sessions at one interval, with the multiplier 3.
type workload struct {
	sessions int
	interval time.Duration
	signed   bool
	more     string // of our configuration
	// multihop makes the last session a multihop one, with a backup route by eth1.
	multihop bool
	stock    bool // the range of discriminators is left unset
}

func sessions(n int, ms float64) workload {
	return workload{sessions: n, interval: time.Duration(ms*1000) * time.Microsecond}
}

// shortestHarm returns the shortest pause of the machine that can fail a session.
func (w workload) shortestHarm() time.Duration { return min(pauses.Shortest, w.interval*3/2) }

func thousands(n int) string {
	if n < 1000 {
		return fmt.Sprint(n)
	}
	return fmt.Sprintf("%s,%03d", thousands(n/1000), n%1000)
}

func (w workload) String() string {
	return fmt.Sprintf("%s × %g ms", thousands(w.sessions), float64(w.interval.Microseconds())/1000)
}

// forPeers formats the address of each single-hop peer.
func (w workload) forPeers(format string) string {
	var b strings.Builder
	for n := range w.sessions {
		if !w.multihop || n < w.sessions-1 {
			fmt.Fprintf(&b, format, farend.Address(n))
		}
	}
	return b.String()
}

// forRemotePeer formats the peer and the source of the multihop session, if there is one.
func (w workload) forRemotePeer(format string) string {
	if !w.multihop {
		return ""
	}
	return fmt.Sprintf(format, farend.RemoteAddress(w.sessions-1), loopbackAddress)
}

func (w workload) configuration() string {
	return w.defaults() + "sessions:\n" + w.forPeers("  - {peer: %v, interface: eth0}\n") +
		w.forRemotePeer("  - {peer: %v, local: %v, multihop: true}\n") + w.more
}

func (w workload) defaults() string {
	auth := ""
	if w.signed {
		auth = ", auth: {type: meticulous-keyed-sha1, key-id: 1, secret: " + farend.Secret + "}"
	}
	text := fmt.Sprintf("defaults: {tx: %v, rx: %[1]v%s}\n", w.interval, auth)
	if w.stock {
		return text
	}
	return text + "dynamic-discriminators: {max: 1000000}\n"
}

// A trial is one speaker under one workload.
type trial struct {
	workload
	name    string
	far     *farend.FarEnd
	near    *lab.Host
	process *lab.Process
	agent   *speaker.Agent // nil for a peer
	launch  func() error   // starts that process
	// allUp is how long after the start all sessions were Up; zero if never.
	allUp time.Duration
}

func (b *bench) prepare(name string, w workload) (t *trial, dir string, err error) {
	t = &trial{workload: w, name: name}
	t.far, err = farend.New(3 * w.interval)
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
	if err == nil && w.multihop {
		err = t.routeToRemotePeer()
	}
	if err != nil {
		return t, err
	}
	begin := time.Now()
	switch name {
	case bird:
		err = t.startBIRD("bird", dir)
	case bird3:
		err = t.startBIRD(b.bird3(), dir)
	case frr:
		err = t.startFRR(dir)
	default:
		err = t.startAgent(b.Bin, dir, name, w.configuration())
	}
	if err == nil {
		t.settle(begin)
	}
	return t, err
}

func (t *trial) settle(begin time.Time) {
	limit := 12*time.Second + time.Duration(t.sessions)*400*time.Microsecond
	if within(limit, func() bool { return t.far.Tally().Up == t.sessions }) {
		t.allUp = time.Since(begin)
	}
	time.Sleep(1500 * time.Millisecond) // for the last Polls
}

func (t *trial) startAgent(bin, dir, hal, config string) error {
	t.agent = &speaker.Agent{Host: t.near, Bin: bin, Dir: dir, Flags: []string{"--hal", hal}}
	t.launch = func() error {
		err := t.agent.Start()
		t.process = t.agent.Process
		return err
	}
	if err := t.agent.Configure(config); err != nil {
		return err
	}
	return t.launch()
}

func (t *trial) startBIRD(program, dir string) error {
	auth := ""
	if t.signed {
		auth = `authentication meticulous keyed sha1; password "` + farend.Secret + `" {id 1;};`
	}
	timers := fmt.Sprintf(`interface "*" {interval %d us; multiplier 3; %s};`, t.interval.Microseconds(), auth)
	timers += fmt.Sprintf("multihop {interval %d us; multiplier 3;};", t.interval.Microseconds())
	peers := t.forPeers("neighbor %v dev \"eth0\";\n") + t.forRemotePeer("neighbor %v local %v multihop;\n")
	t.launch = func() error {
		b, err := speaker.StartBIRDAt(program, t.near, dir, timers+peers)
		if err == nil {
			t.process = b.Process
		}
		return err
	}
	return t.launch()
}

func (t *trial) startFRR(dir string) error {
	f := speaker.FRR{Host: t.near, Dir: dir}
	profile := fmt.Sprintf("bfd\n profile p\n  receive-interval %d\n  transmit-interval %[1]d\n exit\n",
		t.interval.Milliseconds())
	t.launch = func() (err error) {
		t.process, err = f.Start("bfdd", profile+t.forPeers(" peer %v\n  profile p\n exit\n"))
		return err
	}
	if _, err := f.Start("zebra", ""); err != nil {
		return err
	}
	return t.launch()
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
	// pause is that of the machine, if it has spoilt every attempt.
	pause time.Duration
}

// watch runs during, and tells whether all sessions were Up throughout. A speaker
// that declares a failure says Down, so the far end sees the failures of both ends.
func (t *trial) watch(during func()) outcome {
	before := t.far.Tally()
	t.far.Reset()
	during()
	after := t.far.Tally()
	return outcome{Tally: after, held: before.Up == t.sessions && after.Up == t.sessions && after.Failures == 0}
}

// holds is watch, repeated while a pause of the machine may be why sessions failed.
func (b *bench) holds(t *trial, during func()) (o outcome) {
	pause := b.undisturbed(closeWatch, t.shortestHarm(), func() bool {
		t.awaitUp()
		o = t.watch(during)
		return o.held
	})
	o.pause = pause
	return o
}

// awaitUp gives sessions that have been Up a moment to recover.
func (t *trial) awaitUp() {
	if t.allUp > 0 {
		within(3*time.Second, func() bool { return t.far.Tally().Up == t.sessions })
	}
}

// missed reports whether the speaker has failed by its own fault.
func (o outcome) missed() bool { return !o.held && o.pause == 0 }

func (o outcome) String() string {
	switch {
	case o.pause > 0:
		return notMeasurable(o.pause)
	case o.held:
		return "held; longest silence " + millis(o.Longest)
	case o.Failures == 0:
		return "not held: " + thousands(o.Up) + " Up"
	}
	return "not held: " + thousands(o.Failures) + " failures"
}

func (t *trial) isOurs() bool { return slices.Contains(ours, t.name) }
