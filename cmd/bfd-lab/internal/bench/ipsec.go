package bench

import (
	"time"
)

// ipsec has a policy come to cover running sessions, which all move into the host's stack. It is
// one that lets them pass without an SA, so the far end goes on answering.
func (b *bench) ipsec() error {
	w := sessions(2000, 100)
	row := b.row(w.String()+": when an IPsec policy comes to cover them", "held")
	return b.each(ours, w, func(t *trial) (err error) {
		o := t.watch(func() {
			err = t.run("ip xfrm policy add proto udp dport 3784 dir out tmpl proto esp mode transport level use")
			time.Sleep(3 * time.Second)
		})
		row.set(t.name, o.String(), o.held)
		if err != nil {
			return err
		}
		return t.run("ip xfrm policy flush")
	})
}
