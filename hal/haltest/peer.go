package haltest

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// A Peer is the far end of one session, played by a test. It uses an ordinary
// UDP socket, so the kernel checks the headers and checksums of what it hears.
type Peer struct {
	t     testing.TB
	conn  *net.UDPConn
	near  netip.AddrPort
	heard chan Heard
}

// Heard is a packet that a Peer received.
type Heard struct {
	wire.Packet
	Payload    []byte
	At         time.Time // by the kernel's clock
	From       netip.AddrPort
	TTL, Class int
}

// NewPeer listens on the far address, and sends to the same port of the near
// one. It opens its socket through enter, which may change the namespace.
func NewPeer(t testing.TB, enter func(func() error) error, far netip.AddrPort, near netip.Addr) *Peer {
	t.Helper()
	p := &Peer{t: t, near: netip.AddrPortFrom(near, far.Port()), heard: make(chan Heard, 1<<14)}
	labtest.Must(t, enter(func() (err error) {
		p.conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(far))
		return err
	}))
	// A backend may send a hundred packets at once, which can overflow the default.
	p.control(func(fd int) error {
		platform.GrowBuffers(fd, 4<<20)
		return nil
	})
	p.option(unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1)
	if near.Is4() {
		p.option(unix.IPPROTO_IP, unix.IP_RECVTTL, 1)
		p.option(unix.IPPROTO_IP, unix.IP_RECVTOS, 1)
	} else {
		p.option(unix.IPPROTO_IPV6, unix.IPV6_RECVHOPLIMIT, 1)
		p.option(unix.IPPROTO_IPV6, unix.IPV6_RECVTCLASS, 1)
	}
	p.SetTTL(255)
	done := make(chan struct{})
	go func() {
		defer close(done)
		p.listen()
	}()
	t.Cleanup(func() {
		_ = p.conn.Close()
		<-done
	})
	return p
}

func (p *Peer) control(f func(fd int) error) {
	p.t.Helper()
	raw, err := p.conn.SyscallConn()
	labtest.Must(p.t, err)
	labtest.Must(p.t, raw.Control(func(fd uintptr) { err = f(int(fd)) }))
	labtest.Must(p.t, err)
}

func (p *Peer) option(level, name, value int) {
	p.t.Helper()
	p.control(func(fd int) error { return unix.SetsockoptInt(fd, level, name, value) })
}

// SetTTL sets the TTL of what the peer sends.
func (p *Peer) SetTTL(ttl int) {
	p.t.Helper()
	if p.near.Addr().Is4() {
		p.option(unix.IPPROTO_IP, unix.IP_TTL, ttl)
	} else {
		p.option(unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, ttl)
	}
}

func (p *Peer) listen() {
	buf := make([]byte, 1<<16)
	oob := make([]byte, 256)
	for {
		n, oobn, _, from, err := p.conn.ReadMsgUDPAddrPort(buf, oob)
		if err != nil {
			return
		}
		h := Heard{Packet: wire.Decode(buf[:n]), Payload: append([]byte(nil), buf[:n]...), From: from}
		messages, _ := unix.ParseSocketControlMessage(oob[:oobn])
		for _, m := range messages {
			switch {
			case m.Header.Level == unix.SOL_SOCKET:
				var ts unix.Timespec
				_, _ = binary.Decode(m.Data, binary.NativeEndian, &ts)
				h.At = time.Unix(ts.Unix())
			case len(m.Data) == 1:
				h.Class = int(m.Data[0])
			case m.Header.Type == unix.IPV6_TCLASS:
				h.Class = int(binary.NativeEndian.Uint32(m.Data))
			default:
				h.TTL = int(binary.NativeEndian.Uint32(m.Data))
			}
		}
		select {
		case p.heard <- h:
		default:
		}
	}
}

// Send sends a packet, and returns a time just before it left.
func (p *Peer) Send(packet wire.Packet) time.Time { return p.SendRaw(packet.Append(nil)) }

// SendRaw is Send for any payload.
func (p *Peer) SendRaw(payload []byte) time.Time {
	before := time.Now()
	if _, err := p.conn.WriteToUDPAddrPort(payload, p.near); err != nil && !errors.Is(err, net.ErrClosed) {
		p.t.Errorf("the peer cannot send: %v", err)
	}
	return before
}

// Repeat sends a payload now and at every interval, until stop is called or the
// test ends. Stop returns a time just before the last one left.
func (p *Peer) Repeat(payload []byte, interval time.Duration) (stop func() time.Time) {
	quit := make(chan struct{}, 1)
	done := make(chan struct{})
	last := p.SendRaw(payload)
	go func() {
		defer close(done)
		for {
			select {
			case <-quit:
				return
			case <-time.After(interval):
				last = p.SendRaw(payload)
			}
		}
	}()
	stop = func() time.Time {
		select {
		case quit <- struct{}{}:
		default:
		}
		<-done
		return last
	}
	p.t.Cleanup(func() { stop() })
	return stop
}

// Next returns the next packet.
func (p *Peer) Next() Heard {
	p.t.Helper()
	return p.Await("a packet", func(Heard) bool { return true })
}

// Await returns the next packet that matches.
func (p *Peer) Await(what string, matches func(Heard) bool) Heard {
	p.t.Helper()
	var last Heard
	for timeout := time.After(labtest.Patience); ; {
		select {
		case last = <-p.heard:
			if matches(last) {
				return last
			}
		case <-timeout:
			p.t.Fatalf("the peer waited in vain for %s; it last heard %+v", what, last.Packet)
		}
	}
}

// AwaitState returns the next packet in that state.
func (p *Peer) AwaitState(state wire.State) Heard {
	p.t.Helper()
	return p.Await("state "+state.String(), func(h Heard) bool { return h.State == state })
}

// During returns the packets that arrive from now until d has passed.
func (p *Peer) During(d time.Duration) (all []Heard) {
	start := time.Now()
	for timeout := time.After(d); ; {
		select {
		case h := <-p.heard:
			if h.At.After(start) {
				all = append(all, h)
			}
		case <-timeout:
			return all
		}
	}
}
