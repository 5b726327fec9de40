package bench

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/client"
	"github.com/bfd-agent/bfd-agent/cmd/bfd-lab/internal/farend"
	"github.com/bfd-agent/bfd-agent/cmd/internal/speaker"
	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// The measures of what the agent itself does.

const patience = 30 * time.Second

func (b *bench) mass() error {
	w := sessions(10000, 100)
	start := b.row(w.String()+": all Up after the start", "5 s")
	cut := b.row(w.String()+": all reported after one cut", "detection time + 200 ms")
	stop := b.row(w.String()+": gone after SIGTERM", "2 s")
	return b.each(ours, w, func(t *trial) error {
		start.set(t.name, fmt.Sprintf("%.1f s", t.allUp.Seconds()), t.allUp > 0 && t.allUp <= 5*time.Second)
		c, err := client.New(t.agent.Socket())
		if err != nil {
			return err
		}
		defer c.Close()
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		stream, err := c.WatchSessions(ctx, &api.WatchSessionsRequest{})
		if err == nil {
			_, err = stream.Header()
		}
		begin := time.Now()
		err = errors.Join(err, t.far.Cut(w.sessions))
		for n := 0; n < w.sessions && err == nil; {
			var batch *api.WatchSessionsResponse
			batch, err = stream.Recv()
			n += len(batch.GetChanges())
		}
		after := time.Since(begin) - 3*w.interval
		cut.set(t.name, "detection time + "+millis(after), after <= 200*time.Millisecond)
		begin = time.Now()
		err = errors.Join(err, t.agent.Stop(syscall.SIGTERM))
		stop.set(t.name, millis(time.Since(begin)), time.Since(begin) <= 2*time.Second)
		return err
	})
}

func (b *bench) check() error {
	var config strings.Builder
	config.WriteString(sessions(0, 50).defaults() + "sessions:\n")
	config.WriteString(sessions(100000, 50).forPeers("  - {peer: %v, interface: eth0}\n"))
	a := speaker.Agent{Bin: b.Bin, Dir: b.Dir}
	err := a.Configure(config.String())
	begin := time.Now()
	err = errors.Join(err, a.Command("--check").Run())
	row := b.row("`--check` of 100,000 sessions", "a few seconds")
	took := time.Since(begin)
	for _, name := range ours {
		row.set(name, fmt.Sprintf("%.1f s", took.Seconds()), took < 5*time.Second)
	}
	return err
}

func (b *bench) cards() error {
	const (
		cards = 40
		each  = 100
	)
	w := sessions(cards*each, 200)
	row := b.row(fmt.Sprintf("%d cards with %v each, through a SIGKILL of the controller", cards, sessions(each, 200)),
		"held")
	for _, name := range b.among(ours) {
		t, dir, err := b.prepare(name, w)
		var hosts []*lab.Host
		list := "cards:\n"
		peers := "sessions:\n"
		for n := 0; n < cards && err == nil; n++ {
			var host *lab.Host
			host, err = lab.NewHost()
			if err != nil {
				break
			}
			address := fmt.Sprintf("unix:%s/pe%d", dir, n)
			hosts = append(hosts, host)
			list += fmt.Sprintf("  - {name: pe%d, address: %q}\n", n, address)
			for i := range each {
				peers += fmt.Sprintf("  - {peer: %v, interface: pe%d/eth0}\n", farend.Address(n*each+i), n)
			}
			_, err = host.Start(exec.Command(filepath.Join(b.Bin, "bfd-agent"), "linecard", "--hal", name, "--listen",
				address))
			err = errors.Join(err, t.far.Connect(host, each))
		}
		if err == nil {
			err = t.startAgent(b.Bin, dir, software, w.defaults()+list+peers)
		}
		if err == nil {
			t.settle(time.Now())
			err = b.restartController(t, row)
		}
		for _, host := range hosts {
			host.Close()
		}
		t.close()
		if err != nil {
			return err
		}
	}
	return nil
}

func (b *bench) restartController(t *trial, row *row) (err error) {
	var used time.Duration
	o := t.watch(func() {
		err = t.agent.Stop(syscall.SIGKILL)
		time.Sleep(2 * time.Second)
		err = errors.Join(err, t.agent.Start())
		if err == nil {
			time.Sleep(2 * time.Second)
			before := processTime(t.agent.PID())
			time.Sleep(b.scaled(10))
			used = processTime(t.agent.PID()) - before
		}
	})
	if err != nil {
		return err
	}
	resident := megabytes(t.agent.PID(), "VmRSS:")
	all, err := t.agent.Sessions("")
	for _, s := range all {
		o.held = o.held && s.GetState() == api.State_STATE_UP && s.GetFailures() == 0
	}
	row.set(t.name, fmt.Sprintf("%v; the controller uses %.1f%% of a core and %.0f MB", o,
		100*used.Seconds()/b.scaled(10).Seconds(), resident), o.held && len(all) == t.sessions)
	return err
}
