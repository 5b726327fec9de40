package software

import (
	"math"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/loss"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// overflowTime is the shortest stall in which a socket's buffer may fill.
const overflowTime = 100 * time.Millisecond

func isMeticulous(t wire.AuthType) bool {
	return t == wire.MeticulousKeyedMD5 || t == wire.MeticulousKeyedSHA1
}

// stallSince returns how long the loop may have stood still since a time.
func (l *loop) stallSince(at pace.Instant) time.Duration {
	if l.graceUntil <= at {
		return 0
	}
	return l.stall.Length
}

// estimateLoss judges the gap before a valid packet. It is periodic if it and the one before were as expected.
func (l *loop) estimateLoss(s *session, p wire.Packet, at pace.Instant, periodic bool) {
	// While timers change, the slower one may still be in use.
	interval := max(p.DesiredMinTx, s.Packet.RequiredMinRx, s.DetectionTime/time.Duration(p.DetectMult))
	if !periodic || isMeticulous(s.Auth.Type) || loss.Excuses(l.stallSince(s.lastRX), interval) {
		s.suspected = 0
		return
	}
	lost := s.suspected.Hear(time.Duration(at-s.lastRX), interval)
	s.counters.noteLost(lost, at)
}

// countSkipped counts the sequence numbers between those before a valid packet and its own.
func (l *loop) countSkipped(s *session, before wire.Sequence) {
	listening := s.lastRX != 0 && s.Packet.State == wire.Up && s.failure == nil
	overflowed := l.in.CrowdedAt > s.lastRX && l.stallSince(s.lastRX) >= overflowTime
	if listening && before.ReceivedKnown && isMeticulous(s.Auth.Type) && !overflowed {
		s.counters.noteLost(s.authenticator.Sequence().Received-before.Received-1, l.now)
	}
}

// evidence returns what the session saw before a failure that happens now.
func (s *session) evidence(now pace.Instant) hal.Evidence {
	keyID, _ := s.counters.peerKeyID.get()
	lost := uint32(s.counters.loss().At(now).Lately) + uint32(s.suspected)
	e := hal.Evidence{PeerKeyID: uint8(keyID), Lost: uint16(min(lost, math.MaxUint16))}
	if pace.Instant(s.counters.lastDropped.Load()) > now-pace.Instant(s.DetectionTime) {
		e.Dropped = wire.Discard(s.counters.lastDiscard.Load())
	}
	return e
}
