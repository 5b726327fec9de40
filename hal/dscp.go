package hal

// DefaultDSCP is CS6, the class of network control (RFC 4594 §3.2).
const DefaultDSCP = 48

// MaxDSCP is the greatest value of the six-bit field.
const MaxDSCP = 63

// A DSCP is the Differentiated Services Code Point of a session's packets. Zero is a
// code point too, so the type does not hold the plain number: its zero value stands
// for DefaultDSCP. Make one with NewDSCP.
type DSCP struct{ fromDefault uint8 }

// NewDSCP returns the DSCP with a value from 0 to MaxDSCP.
func NewDSCP(value uint8) DSCP { return DSCP{value ^ DefaultDSCP} }

// Value returns the number that goes on the wire.
func (d DSCP) Value() uint8 { return d.fromDefault ^ DefaultDSCP }
