package bench

import (
	"syscall"
	"time"
)

// handover restarts an agent of many sessions, as an upgrade does.
func (b *bench) handover() error {
	for _, w := range []workload{sessions(16000, 200), sessions(100000, 1000)} {
		row := b.row(w.String()+": through SIGUSR2 and a start", "held, and gone within 2 s")
		err := b.each(ours, w, func(t *trial) (err error) {
			var exit, start time.Duration
			o := t.watch(func() { exit, start, err = t.handOver() })
			text := "gone after " + millis(exit) + ", back " + millis(start) + " later; " + o.String()
			row.set(t.name, text, o.held && exit <= 2*time.Second)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// handOver returns once the sessions have run at their own speed again for a while.
func (t *trial) handOver() (exit, start time.Duration, err error) {
	begin := time.Now()
	if err := t.agent.Stop(syscall.SIGUSR2); err != nil {
		return 0, 0, err
	}
	exit = time.Since(begin)
	err = t.agent.Start()
	start = time.Since(begin) - exit
	t.settle(begin)
	time.Sleep(3 * t.interval)
	return exit, start, err
}
