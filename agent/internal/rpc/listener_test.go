package rpc

import (
	"bytes"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc/test/bufconn"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestConnectionsPastTheLimitAreCountedAndLoggedSparingly(t *testing.T) {
	labtest.Bubble(t, func(t *testing.T) {
		var log bytes.Buffer
		pipes := bufconn.Listen(1)
		l := Limit(pipes, "gnmi", 2, slog.New(slog.NewTextHandler(&log, nil)))
		defer l.Close()
		go func() {
			for {
				if _, err := l.Accept(); err != nil {
					return
				}
			}
		}()
		for range 2 + 11 {
			_, err := pipes.Dial()
			labtest.Must(t, err)
			time.Sleep(time.Second)
		}
		synctest.Wait()
		if l.Refused() != 11 || strings.Count(log.String(), "listener=gnmi limit=2") != 2 {
			t.Errorf("%d were refused, and the log is:\n%s", l.Refused(), &log)
		}
	})
}
