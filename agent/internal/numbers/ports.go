package numbers

// Source ports are from this range (RFC 5881 §4).
const (
	firstPort = 49152
	portCount = 16384
)

// Ports hands out source ports, and shares them evenly only once all are taken.
type Ports struct {
	users       [portCount]uint16
	total, next int
}

// Draw returns a port that has no more users than others.
func (p *Ports) Draw() uint16 {
	for int(p.users[p.next]) > p.total/portCount {
		p.next = (p.next + 1) % portCount
	}
	port := uint16(firstPort + p.next)
	p.next = (p.next + 1) % portCount
	return port
}

// Count adds to the users of a port.
func (p *Ports) Count(port uint16, delta int) {
	p.users[port%portCount] += uint16(delta)
	p.total += delta
}

// InUse returns the users of all ports.
func (p *Ports) InUse() int { return p.total }
