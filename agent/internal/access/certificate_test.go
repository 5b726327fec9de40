package access

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/textfile"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// served returns the certificate of an agent that starts with a state directory.
func served(t *testing.T, dir string, a config.Access) *x509.Certificate {
	t.Helper()
	g := New(Listener{Loopback: true, StateDir: dir}, quiet)
	apply(t, g, a)
	return g.policy.Load().tls.Certificates[0].Leaf
}

func TestTheOwnCertificateIsMadeOnceAndNeedsNoClock(t *testing.T) {
	dir := t.TempDir()
	first := served(t, dir, config.Access{})
	if !served(t, dir, config.Access{}).Equal(first) {
		t.Error("a second start made another certificate")
	}
	info, err := os.Stat(filepath.Join(dir, "gnmi.key"))
	labtest.Must(t, err)
	if info.Mode().Perm() != 0o600 {
		t.Errorf("the key's mode is %v", info.Mode())
	}
	roots := x509.NewCertPool()
	roots.AddCert(first)
	for _, name := range []string{"localhost", "127.0.0.1", "::1"} {
		for _, now := range []time.Time{time.Unix(1, 0), time.Now().AddDate(100, 0, 0)} {
			if _, err := first.Verify(x509.VerifyOptions{DNSName: name, Roots: roots, CurrentTime: now}); err != nil {
				t.Errorf("%s at %v: %v", name, now, err)
			}
		}
	}

	// A crash between the two writes leaves only the key.
	labtest.Must(t, os.Remove(filepath.Join(dir, "gnmi.crt")))
	if served(t, dir, config.Access{}).Equal(first) {
		t.Error("the deleted certificate came back")
	}
}

func TestAnyHostnameGetsACertificate(t *testing.T) {
	for hostname, want := range map[string][]string{
		"sw1.example": {"localhost", "sw1.example"},
		"zürich":      {"localhost"},
		"":            {"localhost"},
		"(none)":      {"localhost"},
		"a..b":        {"localhost"},
		"sw_1":        {"localhost", "sw_1"},
	} {
		cert, key, err := generate(hostname)
		if err != nil {
			t.Errorf("%q: %v", hostname, err)
			continue
		}
		pair, err := tls.X509KeyPair(cert, key)
		labtest.Must(t, err)
		if !slices.Equal(pair.Leaf.DNSNames, want) {
			t.Errorf("%q gives the names %q", hostname, pair.Leaf.DNSNames)
		}
	}
}

func TestConfiguredFiles(t *testing.T) {
	dir := t.TempDir()
	want := served(t, dir, config.Access{})
	cert := filepath.Join(dir, "gnmi.crt")
	key := filepath.Join(dir, "gnmi.key")
	if !served(t, t.TempDir(), config.Access{Certificate: cert, Key: key, ClientCA: cert}).Equal(want) {
		t.Error("another certificate is served than the configured one")
	}

	huge := filepath.Join(dir, "huge")
	labtest.Must(t, os.WriteFile(huge, nil, 0o600))
	labtest.Must(t, os.Truncate(huge, textfile.MaxSize+1))
	damaged := t.TempDir()
	labtest.Must(t, os.WriteFile(filepath.Join(damaged, "gnmi.crt"), nil, 0o600))
	for _, test := range []struct {
		dir      string
		settings config.Access
		says     string
	}{
		{dir, config.Access{Certificate: cert, Key: key + ".absent"}, "no such file"},
		{dir, config.Access{Certificate: huge, Key: key}, "larger than the limit"},
		{dir, config.Access{Certificate: cert, Key: huge}, "larger than the limit"},
		{dir, config.Access{ClientCA: huge}, "larger than the limit"},
		{dir, config.Access{ClientCA: key}, "holds no certificate"},
		{damaged, config.Access{}, "to have a new one made"},
	} {
		_, err := New(Listener{Loopback: true, StateDir: test.dir}, quiet).Prepare(test.settings)
		if !strings.Contains(fmt.Sprint(err), test.says) {
			t.Errorf("%+v gives %v, want %q", test.settings, err, test.says)
		}
	}
}
