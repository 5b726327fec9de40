package wire

import "time"

// A Sequence is the state of an Authenticator, for another one to carry on from. It
// is no secret: both numbers are on the wire. The zero Sequence knows neither.
type Sequence struct {
	Next     uint32 // of the next packet to send
	Received uint32 // of the last packet accepted

	NextKnown, ReceivedKnown bool
}

// Sequence returns the present numbers.
func (s *Authenticator) Sequence() Sequence {
	return Sequence{Next: s.xmitSeq, NextKnown: s.seeded, Received: s.rcvSeq, ReceivedKnown: s.seqKnown}
}

// Continue carries on from the numbers of another Authenticator.
func (s *Authenticator) Continue(from Sequence) {
	*s = Authenticator{xmitSeq: from.Next, seeded: from.NextKnown, rcvSeq: from.Received, seqKnown: from.ReceivedKnown}
}

// SequenceWindow returns by how much a packet's sequence number may be ahead of the last that
// its receiver has accepted (RFC 5880 §6.7.3).
func SequenceWindow(detectMult uint8) uint32 { return 3 * uint32(detectMult) }

// SequenceMemory returns for how long a receiver that accepts nothing goes on holding packets to
// that window (RFC 5880 §6.8.1, bfd.AuthSeqKnown).
func SequenceMemory(detectionTime time.Duration) time.Duration { return 2 * detectionTime }

// HasSequence reports whether packets of this type have sequence numbers.
func (t AuthType) HasSequence() bool { return t > SimplePassword }
