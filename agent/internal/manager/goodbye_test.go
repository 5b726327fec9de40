package manager

import (
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

func TestEveryGoodbyeIsRepeatedWithinThePeersDetectionTime(t *testing.T) {
	const interval = 4 * time.Millisecond
	request := func(r *rig, settings ...string) plan.Request {
		return r.request(plan.Static, "192.0.2.2", append(settings, "tx", interval.String())...)
	}
	for name, end := range map[string]func(*rig, *client){
		"shutdown":              func(r *rig, c *client) { c.change(request(r, "shutdown", "true")) },
		"deletion":              func(_ *rig, c *client) { c.leave(0) },
		"another discriminator": func(r *rig, c *client) { c.change(request(r, "local-discriminator", "7")) },
		"another source":        func(r *rig, c *client) { c.change(request(r, "local", "192.0.2.11")) },
		"the agent's end":       func(r *rig, _ *client) { r.Stop(false) },
	} {
		t.Run(name, func(t *testing.T) {
			run(t, 9, "", func(r *rig) {
				c := r.hold(request(r, "local", "192.0.2.1"))
				c.comeUp()
				id := c.status().ID
				r.fake.TakeSent()
				start := time.Now()
				end(r, c)
				pass(time.Until(start.Add(interval)))
				goodbyes := 0
				for _, p := range r.fake.TakeSent() {
					if p.MyDiscriminator == id && p.State == wire.AdminDown && p.YourDiscriminator == 9 {
						goodbyes++
					}
				}
				if goodbyes != 1+goodbyeRepeats || time.Since(start) != interval {
					r.Errorf("%d goodbyes were sent in %v", goodbyes, time.Since(start))
				}
			})
		})
	}
}
