package vty

import (
	"bufio"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
	"github.com/bfd-agent/bfd-agent/agent/internal/static"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/agent/internal/store"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

var discard = slog.New(slog.DiscardHandler)

// A rig is an agent on a simulated host and a fake clock. FRR's daemons are sockets that nobody serves.
type rig struct {
	*testing.T
	world   *simtest.World
	file    string
	dir     string
	frr     installation
	daemons map[string]net.Listener

	store   *store.Store
	manager *manager.Manager
	keeper  *keeper
	viewer  *viewer
	stop    func()
	records []*journal.Record // under the keeper's lock
}

// shortDir makes a directory whose name leaves room for sockets.
func shortDir(t *testing.T) string {
	dir, err := os.MkdirTemp("", "vty") //nolint:usetesting // the name of that one is too long
	labtest.Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func run(t *testing.T, file string, test func(*rig)) {
	dir := shortDir(t)
	labtest.Bubble(t, func(t *testing.T) {
		r := &rig{T: t, world: simtest.New(t, 2), file: file, dir: dir, daemons: map[string]net.Listener{}}
		r.frr = installation{socket: filepath.Join(dir, "bfdd.vty")}
		r.world.Durable = true
		r.start()
		defer func() { r.stop() }()
		test(r)
	})
}

// start starts an agent. Its stop is a handover.
func (r *rig) start() {
	c, err := config.Parse("f.yaml", []byte(r.file))
	labtest.Must(r, err)
	r.store = store.Open(r.dir, c, discard)
	record := func(records ...*journal.Record) { r.records = append(r.records, records...) }
	outlets := Outlets{Publish: r.store.SetFRR, Record: record, Log: discard}
	r.keeper = openKeeper(filepath.Join(r.dir, stateFile), r.frr, outlets, time.Now())
	h := r.world.Attach()
	m := manager.New(h, r.store.Config(), discard)
	sessions := static.New(m)
	r.store.Follow(func(c *config.Config) {
		m.Atomically(func() {
			m.Configure(c)
			sessions.Configure(c)
		})
	})
	m.Start()
	r.manager = m
	r.viewer = &viewer{manager: m}
	r.stop = func() {
		m.Stop(true)
		_ = h.Detach()
		synctest.Wait()
	}
}

func (r *rig) launch(daemons ...string) {
	for _, name := range daemons {
		simtest.Pass(time.Millisecond)
		path := r.frr.beside(name + ".vty")
		_ = os.Remove(path)
		l, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
		labtest.Must(r, err)
		l.SetUnlinkOnClose(false)
		r.Cleanup(func() { _ = l.Close() })
		labtest.Must(r, os.Chtimes(path, time.Now(), time.Now()))
		r.daemons[name] = l
	}
}

func (r *rig) kill(daemons ...string) {
	for _, name := range daemons {
		labtest.Must(r, r.daemons[name].Close())
	}
}

// A client speaks as vtysh does.
type client struct {
	*rig
	conn   net.Conn
	reader *bufio.Reader
}

func (r *rig) connect() client {
	ours, theirs := net.Pipe()
	go newShell(r.keeper, r.viewer, discard).serve(theirs)
	r.Cleanup(func() { _ = ours.Close() })
	return client{r, ours, bufio.NewReader(ours)}
}

func (c client) close() {
	_ = c.conn.Close()
	synctest.Wait()
}

func (c client) try(command string) (string, result) {
	c.Helper()
	go func() { _, _ = c.conn.Write([]byte(command + "\x00")) }()
	text, err := c.reader.ReadString(0)
	labtest.Must(c, err)
	var end [3]byte
	_, err = io.ReadFull(c.reader, end[:])
	labtest.Must(c, err)
	return strings.TrimSuffix(text, "\x00"), result(end[2])
}

// send returns the reply to the last command.
func (c client) send(commands ...string) (text string) {
	c.Helper()
	for _, command := range commands {
		var r result
		text, r = c.try(command)
		if r != succeeded {
			c.Errorf("%q gives %d: %s", command, r, text)
		}
	}
	return text
}

// vtysh sends commands on a connection of their own.
func (r *rig) vtysh(commands ...string) string {
	r.Helper()
	c := r.connect()
	defer c.close()
	return c.send(commands...)
}

// sendFile does as vtysh -b and vtysh -f do.
func (r *rig) sendFile(text string) {
	r.Helper()
	r.vtysh(slices.Concat([]string{"enable", "conf term file-lock", "XFRR_start_configuration"},
		slices.Collect(strings.Lines(text)), []string{"XFRR_end_configuration", "end", "disable"})...)
}

// expect checks each session's peer and state.
func (r *rig) expect(want ...string) {
	r.Helper()
	synctest.Wait()
	var got []string
	for _, s := range slices.SortedFunc(slices.Values(r.manager.View().Sessions), status.Compare) {
		got = append(got, s.Path.Peer.String()+" "+s.State.String())
	}
	if !slices.Equal(got, want) {
		r.Errorf("the sessions are %q, want %q", got, want)
	}
}

func (r *rig) contains(text string, parts ...string) {
	r.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			r.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

func settle() { simtest.Pass(3 * time.Second) }
