package zebra

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"
)

const (
	// probeTimeout is how long zebra has to answer the probes, and writeTimeout how long it may
	// leave the agent's messages unread.
	probeTimeout = 5 * time.Second
	writeTimeout = 30 * time.Second
	// readAhead is how many messages may have been read and not yet handled.
	readAhead = 256
)

// laterReplays are the ages of a connection at which a replay is asked for again. staticd
// says nothing when it finds a zebra that has restarted, and may take reconnectTime to do so.
var laterReplays = []time.Duration{6 * time.Second, 12 * time.Second, 30 * time.Second, reconnectTime}

// A connection is one to a zebra whose release is confirmed.
type connection struct {
	*Client
	release release
	began   time.Time
	replays []time.Duration // what is left of laterReplays
	vrfs    map[vrfID]string
	// deregistered is set until a replay has checked that. A daemon that has two uses for one
	// registration, such as two static routes with one gateway, deregisters when either ends.
	deregistered bool
	// withheld are the registrations whose status waits for the verdict on another.
	withheld map[key]struct{}
	// wantsReplay and out are what the next flush sends.
	wantsReplay bool
	out         []byte
	warnedAt    time.Time
}

// connect serves one connection, and returns why that ended or could not be made.
func (c *Client) connect(ctx context.Context) error {
	conn, err := c.host.Dial(ctx)
	if err != nil {
		return err
	}
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	if err := CheckForBFDD(c.host); err != nil {
		return err
	}

	reader := bufio.NewReaderSize(conn, 64<<10)
	_ = conn.SetDeadline(time.Now().Add(probeTimeout)) // it fails only once conn is closed
	found, early, err := probe(reader, conn)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return fmt.Errorf("%w: it gave no known answer in %v", errUnconfirmed, probeTimeout)
	}
	if err != nil {
		return err
	}
	_ = conn.SetDeadline(time.Time{})
	c.log.Info("connected to zebra", "release", found.name)
	c.problem.Store(nil)
	c.overflowed.Store(false)
	if !c.heard {
		c.manager.AwaitClients(c.grace() + reconnectTime)
	}
	c.awaitAll()
	defer c.awaitAll()

	link := &connection{Client: c, release: found, began: time.Now(), replays: laterReplays, vrfs: map[vrfID]string{}}
	link.withheld = map[key]struct{}{}
	link.wantsReplay = true
	for _, m := range early {
		link.receive(m)
	}
	incoming := make(chan received, readAhead)
	running.Go(func() { read(ctx, reader, incoming) })
	return link.serve(ctx, conn, incoming)
}

// received is a message, or else why there will be no more.
type received struct {
	message
	err error
}

func read(ctx context.Context, r io.Reader, incoming chan<- received) {
	for {
		m, err := readMessage(r)
		select {
		case <-ctx.Done():
			return
		case incoming <- received{m, err}:
		}
		if err != nil {
			return
		}
	}
}

func (c *connection) serve(ctx context.Context, conn net.Conn, incoming <-chan received) error {
	check := time.NewTicker(checkInterval)
	defer check.Stop()
	for {
		if err := c.flush(conn); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case in := <-incoming:
			if in.err != nil {
				return fmt.Errorf("the connection ended: %w", in.err)
			}
			c.receive(in.message)
		case <-c.reports.Ready():
			c.answer(c.takeReports())
		case <-check.C:
			if err := c.check(); err != nil {
				return err
			}
		}
	}
}

func (c *connection) flush(conn net.Conn) error {
	if c.wantsReplay {
		c.wantsReplay = false
		c.out = c.release.replayRequest().appendTo(c.out)
	}
	if len(c.out) == 0 {
		return nil
	}
	_ = conn.SetWriteDeadline(time.Now().Add(writeTimeout)) // it fails only once conn is closed
	_, err := conn.Write(c.out)
	c.out = nil
	return err
}

// check does what only time calls for.
func (c *connection) check() error {
	if c.overflowed.Load() {
		return fmt.Errorf("it fell more than %d reports behind", maxReports)
	}
	if len(c.replays) > 0 && time.Since(c.began) >= c.replays[0] {
		c.replays = c.replays[1:]
		c.wantsReplay = true
	}
	if c.deregistered {
		c.deregistered = false
		c.wantsReplay = true
	}
	for _, d := range c.daemons {
		d.prune()
	}
	c.giveUpWaiting()
	c.retryWithheld()
	return CheckForBFDD(c.host)
}

// receive handles a message. One that cannot be used harms no other.
func (c *connection) receive(m message) {
	err := c.handle(m)
	if err != nil && time.Since(c.warnedAt) >= time.Second {
		c.warnedAt = time.Now()
		c.log.Warn("a message from zebra is ignored", "command", m.command, "error", err)
	}
}

func (c *connection) handle(m message) error {
	body := &decoder{rest: m.body}
	switch m.command {
	case c.release.replay:
		return c.handleRelayed(m.vrf, body)
	case c.release.vrfAdd:
		return c.addVRF(m.vrf, body)
	case c.release.vrfDelete:
		delete(c.vrfs, m.vrf)
	case c.release.refusal:
		return errors.New("it refused a message, as it does for a VRF that has just gone")
	}
	return nil
}

func (c *connection) addVRF(id vrfID, body *decoder) error {
	name := body.vrfName()
	switch {
	case body.err != nil:
		return body.err
	case id == 0 || c.vrfs[id] == name: // the default VRF can have any name
		return nil
	case name == "":
		return fmt.Errorf("VRF %d has no name", id)
	case len(c.vrfs) == maxVRFs:
		return fmt.Errorf("the agent has its limit of %d VRFs", maxVRFs)
	}
	c.vrfs[id] = name
	if c.hasRecordsIn(id) {
		c.wantsReplay = true
	}
	return nil
}

// handleRelayed handles what a daemon has sent.
func (c *connection) handleRelayed(vrf vrfID, body *decoder) error {
	inner := body.uint32()
	switch inner {
	case uint32(c.release.register), uint32(c.release.update):
		r := body.registration(vrf)
		if body.err != nil {
			return body.err
		}
		if err := c.hear(r.pid); err != nil {
			return err
		}
		return c.register(r, c.vrfs)
	case uint32(c.release.deregister):
		r := body.registration(vrf)
		rec := c.find(r.key)
		if body.err == nil && rec != nil {
			c.deregistered = c.deregistered || rec.isShared()
			c.deregister(r.key, deregisterGrace)
		}
	case uint32(c.release.clientRegister):
		pid := processID(body.uint32())
		if body.err != nil {
			return body.err
		}
		if err := c.hear(pid); err != nil {
			return err
		}
		c.daemons[pid].beginRound()
	case uint32(c.release.clientDeregister):
		pid := processID(body.uint32())
		if body.err == nil {
			c.forget(pid, c.grace())
		}
	}
	return body.err
}

// hear asks for a replay when a daemon is new on this connection, since one that has
// reconnected to zebra repeats nothing by itself.
func (c *connection) hear(pid processID) error {
	first, err := c.meet(pid)
	if first {
		c.wantsReplay = true
	}
	if !c.heard {
		// The daemons all lost zebra at one moment, so they return together.
		c.heard = true
		c.manager.AwaitClients(max(c.grace(), replayTime))
	}
	return err
}
