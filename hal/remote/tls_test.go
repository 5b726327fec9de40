package remote

import (
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
	"google.golang.org/grpc/test/bufconn"
)

type lockedLog struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *lockedLog) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(line)
}

func (l *lockedLog) count(text string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Count(l.text.String(), text)
}

// The lab's certificates last for an hour. The card's address has a zone, which its certificate cannot.
func TestBothEndsNameACertificateThatHasExpired(t *testing.T) {
	for _, expired := range []string{"card", "controller"} {
		labtest.Bubble(t, func(t *testing.T) {
			dirs := map[string]string{"card": t.TempDir(), "controller": t.TempDir()}
			labtest.Certificates(t, dirs[expired], "fe80::2")
			time.Sleep(time.Hour - time.Minute)
			for end, dir := range dirs {
				if end != expired {
					labtest.Certificates(t, dir, "fe80::2")
				}
			}
			files := func(own, other string) TLS {
				stem := dirs[own] + "/fe80::2"
				return TLS{CA: dirs[other] + "/ca.crt", Certificate: stem + ".crt", Key: stem + ".key"}
			}

			var cardLog, controllerLog lockedLog
			b := &box{Fake: haltest.NewFake(1), listener: bufconn.Listen(1 << 16)}
			server, err := NewServer(new(files("card", "controller")), slog.New(slog.NewTextHandler(&cardLog, nil)))
			labtest.Must(t, err)
			server.Start(b, b.listener)
			defer server.Stop(true)
			c := NewChassis(nil, slog.New(slog.NewTextHandler(&controllerLog, nil)))
			defer func() { labtest.Must(t, c.Close()) }()
			c.SetDialer(b.dial)
			pe1 := Card{Name: "pe1", Address: "[fe80::2%m1]:9341", TLS: files("controller", "card")}
			commit, err := c.Prepare([]Card{pe1})
			labtest.Must(t, err)
			commit()
			pass(time.Second)
			if problem := c.Usage()[0].Problem; problem != "" {
				t.Fatal(problem)
			}
			warnings := strings.Join(c.Expiring(), "\n")
			if !strings.Contains(warnings, dirs[expired]+"/fe80::2.crt expires at 2000-01-01T01:00:00Z") {
				t.Errorf("the warnings are %s", warnings)
			}

			pass(2 * time.Minute)
			b.setCut(true)
			b.setCut(false)
			pass(30 * time.Second)
			for _, log := range []*lockedLog{&cardLog, &controllerLog} {
				if log.count("expired at 2000-01-01T01:00:00Z") != 1 {
					t.Errorf("with the %s's expired, a log has:\n%s", expired, log.text.String())
				}
			}
		})
	}
}

func TestACertificateIsWarnedOfFromThirtyDaysBefore(t *testing.T) {
	for days, want := range map[time.Duration]int{31: 0, 29: 1, -1: 1} {
		c := &card{target: &target{expiry: expiry{file: "f", at: time.Now().Add(days * 24 * time.Hour)}}}
		if got := c.expiring(); len(got) != want {
			t.Errorf("%d days before, the warnings are %q", days, got)
		}
	}
}
