package zebra

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
	"github.com/bfd-agent/bfd-agent/platform/queue"
)

// The numbers of FRR's releases, written out apart from the table that is under test.
type numbers struct {
	version                                  byte
	routeType, hello, status, register       int
	clientRegister, vrfAdd, refusal, harmful int // harmful is a command that a probe must not send
}

var (
	frr84  = numbers{6, 25, 18, 25, 26, 37, 33, 118, 36}
	frr91  = numbers{6, 25, 18, 25, 26, 36, 33, 117, 35}
	frr100 = numbers{6, 26, 19, 26, 27, 37, 34, 118, 36}
	frr103 = numbers{6, 26, 19, 26, 27, 36, 33, 120, 35}
)

func (n numbers) replay() int { return n.register + 3 }

// A simulatedDaemon acts as FRR's lib/bfd.c does.
type simulatedDaemon struct {
	pid       processID
	program   string // empty if its process cannot be seen
	connected bool
	started   time.Time
	sessions  []registration
}

// A rig is a client on a simulated host, and a scripted zebra, on a fake clock. It is the client's Host.
type rig struct {
	*testing.T
	world   *simtest.World
	file    string
	manager *manager.Manager
	client  *Client
	stop    func()

	mu      sync.Mutex
	numbers numbers
	absent  bool
	bfdd    string
	vrfs    map[vrfID]string
	conn    net.Conn
	out     *queue.Queue[byte] // nil until the client has said that it is the BFD daemon
	daemons []*simulatedDaemon
	// pidFiles are those that daemons have left behind.
	pidFiles map[processID]string
	told     []string
	replays  int
	log      bytes.Buffer
}

func run(t *testing.T, n numbers, file string, test func(*rig)) {
	labtest.Bubble(t, func(t *testing.T) {
		r := &rig{T: t, world: simtest.New(t, 2), file: file, numbers: n, vrfs: map[vrfID]string{0: "default"}}
		r.world.Durable = true
		r.start()
		defer func() { r.stop() }()
		test(r)
	})
}

func (r *rig) Write(line []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.Write(line)
}

// start starts an agent. Its stop is a handover.
func (r *rig) start() {
	c, err := config.Parse("f.yaml", []byte(r.file))
	labtest.Must(r, err)
	log := slog.New(slog.NewTextHandler(r, nil))
	h := r.world.Attach()
	r.manager = manager.New(h, ForAdoption(c), log)
	r.manager.Configure(c)
	r.client = New(r, r.manager, func() time.Duration { return c.ClientGrace }, log)
	r.manager.Start()
	ctx, cancel := context.WithCancel(r.Context())
	var running sync.WaitGroup
	running.Go(func() { r.client.Run(ctx) })
	r.stop = func() {
		r.manager.Stop(true)
		cancel()
		running.Wait()
		_ = h.Detach()
		synctest.Wait()
	}
	synctest.Wait()
}

// do changes zebra's side, and waits for all that follows from that at once.
func (r *rig) do(change func()) {
	r.mu.Lock()
	change()
	r.mu.Unlock()
	synctest.Wait()
}

func (r *rig) Ifindex(name string) int {
	link, _ := r.world.LinkByName(name)
	return link.Index
}

func (r *rig) Process(pid processID) Process {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, d := range r.daemons {
		if d.pid == pid && d.program != "" {
			return Process{program: d.program, visible: true, started: d.started}
		}
	}
	return Process{program: r.pidFiles[pid]}
}

func (r *rig) BFDD() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.bfdd
}

func (r *rig) Dial(ctx context.Context) (net.Conn, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.absent {
		return nil, errors.New("no such file")
	}
	ours, theirs := net.Pipe()
	r.conn = theirs
	r.out = nil
	ctx, cancel := context.WithCancel(ctx)
	out := queue.New[byte](1 << 24)
	go func() {
		for ctx.Err() == nil {
			b, _ := out.Next(ctx)
			_, _ = theirs.Write(b)
		}
	}()
	go func() {
		defer cancel()
		for {
			m, err := readMessage(theirs)
			if err != nil {
				return
			}
			r.mu.Lock()
			r.handleLocked(m, out)
			r.mu.Unlock()
		}
	}()
	return ours, nil
}

func (r *rig) encodeLocked(vrf vrfID, number int, body []byte) []byte {
	b := message{vrf: vrf, command: command(number), body: body}.appendTo(nil)
	b[3] = r.numbers.version
	return b
}

func (r *rig) handleLocked(m message, out *queue.Queue[byte]) {
	n := r.numbers
	switch int(m.command) {
	case n.hello:
		out.Put(r.encodeLocked(0, n.hello+1, make([]byte, 10))...)
		for id, name := range r.vrfs {
			out.Put(r.encodeLocked(id, n.vrfAdd, vrfBody(name))...)
		}
		if int(m.body[0]) == n.routeType {
			r.out = out
		}
	case n.clientRegister:
		r.relayLocked(0, n.clientRegister, m.body)
	case n.replay():
		r.handleRelayedLocked(m.vrf, &decoder{rest: m.body})
	case n.harmful:
		r.Errorf("the client sent command %d", m.command)
	default:
		out.Put(r.encodeLocked(0, n.refusal, make([]byte, 4))...)
	}
}

func vrfBody(name string) []byte {
	body := make([]byte, 76)
	copy(body[40:], name)
	return body
}

func (r *rig) handleRelayedLocked(vrf vrfID, d *decoder) {
	if int(d.uint32()) == r.numbers.replay() {
		r.replays++
		for _, daemon := range r.daemons {
			if daemon.connected {
				r.announceLocked(daemon)
				r.registerLocked(daemon.sessions...)
			}
		}
		return
	}
	prefix := func() netip.Addr {
		addr, _ := netip.AddrFromSlice(d.bytes(map[uint8]int{2: 4, 10: 16}[d.uint8()]))
		d.uint8()
		return addr
	}
	ifindex := d.uint32()
	peer := prefix()
	state := map[uint32]string{2: "down", 4: "up", 8: "admin-down"}[d.uint32()]
	told := fmt.Sprintf("%s %v from %v on %d", state, peer, prefix(), ifindex)
	if d.uint8() != 0 {
		told += " with C"
	}
	if vrf != 0 {
		told += fmt.Sprint(" in ", vrf)
	}
	if d.text() != "" || d.err != nil || len(d.rest) > 0 {
		r.Errorf("the status %q is malformed", told)
	}
	r.told = append(r.told, told)
}

func (r *rig) relayLocked(vrf vrfID, inner int, body []byte) {
	if r.out != nil {
		wrapped := append(binary.BigEndian.AppendUint32(nil, uint32(inner)), body...)
		r.out.Put(r.encodeLocked(vrf, r.numbers.replay(), wrapped)...)
	}
}

func (r *rig) announceLocked(d *simulatedDaemon) {
	r.relayLocked(0, r.numbers.clientRegister, binary.BigEndian.AppendUint32(nil, uint32(d.pid)))
}

func (r *rig) registerLocked(all ...registration) {
	for _, s := range all {
		r.relayLocked(s.vrf, r.numbers.register, s.encode())
	}
}

func (s registration) encode() []byte {
	address := func(b []byte, addr netip.Addr) []byte {
		b = append(b, 0, map[bool]byte{true: 2, false: 10}[addr.Is4()])
		return append(b, addr.AsSlice()...)
	}
	flag := map[bool]byte{true: 1}
	b := address(binary.BigEndian.AppendUint32(nil, uint32(s.pid)), s.peer)
	b = binary.BigEndian.AppendUint32(b, s.rxMillis)
	b = binary.BigEndian.AppendUint32(b, s.txMillis)
	b = address(append(b, s.multiplier, flag[s.multihop]), s.local)
	b = append(append(b, s.hops, byte(len(s.iface))), s.iface...)
	return append(append(b, flag[s.cBit], byte(len(s.profile))), s.profile...)
}

// gateway is the stock registration for the gateway of a link.
func gateway(link int) registration {
	k := key{peer: simtest.Peer(link), local: simtest.Primary(link), iface: simtest.Name(link)}
	return registration{key: k, rxMillis: 300, txMillis: 300, multiplier: 3, hops: 1}
}

// launch starts a daemon, and gives its sessions time to come Up.
func (r *rig) launch(pid processID, program string, sessions ...registration) *simulatedDaemon {
	simtest.Pass(time.Millisecond)
	d := &simulatedDaemon{pid: pid, program: program, connected: true, started: time.Now()}
	r.do(func() {
		r.daemons = append(r.daemons, d)
		r.announceLocked(d)
	})
	for _, s := range sessions {
		r.add(d, s)
	}
	simtest.Pass(2 * time.Second)
	return d
}

func (r *rig) add(d *simulatedDaemon, s registration) {
	s.pid = d.pid
	r.do(func() {
		d.sessions = append(d.sessions, s)
		r.registerLocked(s)
	})
}

// remove ends a daemon's first session.
func (r *rig) remove(d *simulatedDaemon) {
	r.do(func() {
		r.relayLocked(d.sessions[0].vrf, r.numbers.register+1, d.sessions[0].encode())
		d.sessions = d.sessions[1:]
	})
}

func (r *rig) kill(d *simulatedDaemon) {
	r.do(func() {
		r.pidFiles = map[processID]string{d.pid: d.program}
		r.daemons = slices.DeleteFunc(r.daemons, func(other *simulatedDaemon) bool { return other == d })
		r.relayLocked(0, r.numbers.clientRegister+1, binary.BigEndian.AppendUint32(nil, uint32(d.pid)))
	})
}

func (r *rig) killZebra() {
	r.do(func() {
		r.absent = true
		r.out = nil
		_ = r.conn.Close()
		for _, d := range r.daemons {
			d.connected = false
		}
	})
}

func (r *rig) startZebra() {
	r.do(func() { r.absent = false })
	simtest.Pass(redialPause)
}

func (r *rig) reconnect(d *simulatedDaemon) {
	r.do(func() {
		d.connected = true
		if d.program != "staticd" {
			r.announceLocked(d)
		}
	})
}

// expect checks what the daemons were told since the last call, but for repetitions.
func (r *rig) expect(want ...string) {
	r.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if got := slices.Compact(r.told); !slices.Equal(got, want) {
		r.Errorf("the daemons were told %q, want %q", got, want)
	}
	r.told = nil
}

func (r *rig) forgetTold() {
	r.do(func() { r.told = nil })
}

// replay has the daemons repeat their registrations, as when the agent asks.
func (r *rig) replay() {
	r.do(func() {
		r.handleRelayedLocked(0, &decoder{rest: binary.BigEndian.AppendUint32(nil, uint32(r.numbers.replay()))})
	})
}

// expectClients checks the clients of each session.
func (r *rig) expectClients(want ...string) {
	r.Helper()
	var got []string
	for _, s := range slices.SortedFunc(slices.Values(r.manager.View().Sessions), status.Compare) {
		got = append(got, strings.Join(s.ClientNames(), " "))
	}
	if !slices.Equal(got, want) {
		r.Errorf("the sessions have the clients %q, want %q", got, want)
	}
}

func (r *rig) expectNoFlap() {
	r.Helper()
	if n := r.world.Flaps(0); n != 0 {
		r.Errorf("the gateway saw %d flaps", n)
	}
}

// expectProblem checks that the client's problem has some text, or with none that it is healthy.
func (r *rig) expectProblem(text string) {
	r.Helper()
	err := r.client.Problem()
	if (err == nil) != (text == "") || err != nil && !strings.Contains(err.Error(), text) {
		r.Errorf("the problem is %v, want %q", err, text)
	}
}

func (r *rig) expectLogged(text string, times int) {
	r.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if strings.Count(r.log.String(), text) != times {
		r.Errorf("want %q %d times in the log:\n%s", text, times, &r.log)
	}
}
