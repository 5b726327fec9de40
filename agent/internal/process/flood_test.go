package process

import (
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestOneMessageCannotFloodTheLog(t *testing.T) {
	labtest.Bubble(t, func(t *testing.T) {
		var out strings.Builder
		log := slog.New(newFloodGuard(slog.NewTextHandler(&out, nil)))
		for n := range 3 * floodLimit {
			log.Warn("looping", "peer", "192.0.2.2", "reason", n)
			log.Warn("failed", "discriminator", n)
		}
		time.Sleep(floodWindow)
		synctest.Wait()
		log.Warn("looping", "peer", "192.0.2.2")
		for text, want := range map[string]int{
			"msg=looping": floodLimit + 1, "msg=failed": 3 * floodLimit, "message=looping lines=200": 1,
		} {
			if got := strings.Count(out.String(), text); got != want {
				t.Errorf("%q is there %d times, want %d", text, got, want)
			}
		}
	})
}
