package numbers

// Source ports are from the range of RFC 5881 §4. New sessions do not get its first, which
// tcpdump decodes as another protocol.
const (
	firstPort = 49152
	portCount = 16384
)

// Ports hands out source ports, and shares them evenly only once all are taken.
type Ports struct {
	users       [portCount]uint16
	total, last int
}

// Draw returns a port that has no more users than others.
func (p *Ports) Draw() uint16 {
	const inRotation = portCount - 1
	for {
		p.last = p.last%inRotation + 1
		if int(p.users[p.last]) <= p.total/inRotation {
			return uint16(firstPort + p.last)
		}
	}
}

// Count adds to the users of a port.
func (p *Ports) Count(port uint16, delta int) {
	p.users[port%portCount] += uint16(delta)
	p.total += delta
}

// InUse returns the users of all ports.
func (p *Ports) InUse() int { return p.total }
