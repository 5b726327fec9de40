package e2e

import (
	"net"
	"strings"
	"testing"

	"github.com/bfd-agent/bfd-agent/hal/wire"
)

func TestAFloodFlapsNothing(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		a, peer := r.pair("")
		var conn net.Conn
		r.must(r.far.Do(func() (err error) {
			conn, err = net.Dial("udp", near4+":3784")
			return err
		}))
		defer conn.Close()
		logged := len(a.Output())
		heard := a.session("").GetCounters().GetReceived()
		for sent := 0; a.session("").GetCounters().GetReceived() < heard+15; {
			for range 2000 {
				sent++
				p := wire.Packet{
					State: wire.Down, DetectMult: 3, MyDiscriminator: 1, YourDiscriminator: wire.Discriminator(sent),
				}
				_, _ = conn.Write(p.Append(nil)[:20+sent%5])
			}
		}
		a.neverFlapped("")
		peer.neverFlapped("")
		r.contains(a.ctl("show", "backends"), "bad-length=", "unknown-discriminator=")
		if more := a.Output()[logged:]; strings.Count(more, "\n") > 5 {
			r.Errorf("the flood was logged:\n%s", more)
		}
	})
}
