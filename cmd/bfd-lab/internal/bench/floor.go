package bench

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/cmd/bfd-lab/internal/farend"
)

// distance adds the row that compares the costs of a workload with its floor.
func (b *bench) distance(w workload, costs map[string]cost) error {
	floor, err := b.floor(w)
	if err != nil {
		return fmt.Errorf("the floor: %w", err)
	}
	if floor.pause > 0 {
		b.row("The floor is "+floor.String(), "")
		return nil
	}
	const target = 1.25
	title := fmt.Sprintf("The same against the floor of %.2f µs", floor.perPacket())
	b.derive(title, fmt.Sprint("ebpf ≤ ", target, "×"), costs, func(name string, c cost) (string, bool) {
		distance := c.perPacket() / floor.perPacket()
		return fmt.Sprintf("%.2f×", distance), name != ebpf || distance <= target
	})
	return nil
}

// floor returns the cost of a workload's packets alone. Their sender wakes as seldom as jitter
// allows, which is once in each quarter of an interval. What it costs with nothing to send is
// the baseline, so that waking up is no part of the floor.
func (b *bench) floor(w workload) (c cost, err error) {
	t, _, err := b.prepare("", w)
	defer t.close()
	if err == nil {
		err = t.far.Connect(t.near, 1)
	}
	if err != nil {
		return c, err
	}
	blaster, err := farend.NewBlaster(t.near)
	if err != nil {
		return c, err
	}
	defer blaster.Close()

	measure := func(runs int, baseline cost) (cost, error) {
		stop := make(chan struct{})
		stopped := make(chan error)
		go func() { stopped <- t.near.Do(func() error { return blast(blaster, runs, w.interval/4, stop) }) }()
		c := b.costOf(t, baseline, 5)
		close(stop)
		return c, <-stopped
	}
	waking, err := measure(0, cost{})
	if err != nil || waking.pause > 0 {
		return waking, err
	}
	// Jitter makes the mean gap seven eighths of the interval.
	burst := w.sessions * 8 / 7 / 4
	c, err = measure((burst+farend.Clones/2)/farend.Clones, waking)
	if err == nil && c.packets == 0 {
		err = errors.New("no packet reached the far end")
	}
	return c, err
}

func blast(blaster *farend.Blaster, runs int, every time.Duration, stop <-chan struct{}) error {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // this clock always exists
	for due := now.Nano(); ; due += int64(every) {
		select {
		case <-stop:
			return nil
		default:
		}
		sleepUntil(due)
		if err := blaster.Send(runs); err != nil {
			return err
		}
	}
}
