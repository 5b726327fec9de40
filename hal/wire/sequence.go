package wire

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
