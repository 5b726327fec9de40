package manager

import "time"

// AwaitClients sets how long, from now, adopted sessions go on waiting for the dynamic
// clients of the last agent. Without it they wait for client-grace.
func (m *Manager) AwaitClients(wait time.Duration) {
	m.post(func() {
		for _, p := range m.peers {
			for _, c := range p.claims {
				if c.Origin == byHandover && c.linger.isSet() {
					m.endClaim(c, wait)
				}
			}
		}
	})
}
