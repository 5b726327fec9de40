package access

import (
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

var quiet = slog.New(slog.DiscardHandler)

// gnmic refuses a file for --tls-ca that has any certificate which is not a CA.
func TestTheFileToTrustHasOnlyACAAndAnyoneMayReadIt(t *testing.T) {
	dir := t.TempDir()
	served(t, dir, config.Access{})
	file := filepath.Join(dir, "gnmi.crt")
	data, err := os.ReadFile(file)
	labtest.Must(t, err)
	block, rest := pem.Decode(data)
	cert, err := x509.ParseCertificate(block.Bytes)
	labtest.Must(t, err)
	info, err := os.Stat(file)
	labtest.Must(t, err)
	if !cert.IsCA || len(rest) > 0 || info.Mode().Perm()&0o004 == 0 {
		t.Errorf("IsCA is %v, %d bytes follow, and the mode is %v", cert.IsCA, len(rest), info.Mode())
	}
}

func TestTheOwnKeyCannotVouchForOtherHosts(t *testing.T) {
	certPEM, keyPEM, err := generate("sw1.example")
	labtest.Must(t, err)
	own, err := tls.X509KeyPair(certPEM, keyPEM)
	labtest.Must(t, err)
	// This is how a client sees it that overlooks the key usage of what it trusts.
	lax := *own.Leaf
	lax.KeyUsage |= x509.KeyUsageCertSign
	accepts := func(anchor *x509.Certificate, name string) bool {
		template := &x509.Certificate{NotAfter: own.Leaf.NotAfter, DNSNames: []string{name}}
		if ip := net.ParseIP(name); ip != nil {
			template.DNSNames = nil
			template.IPAddresses = []net.IP{ip}
		}
		der, err := x509.CreateCertificate(rand.Reader, template, own.Leaf, own.Leaf.PublicKey, own.PrivateKey)
		labtest.Must(t, err)
		issued, err := x509.ParseCertificate(der)
		labtest.Must(t, err)
		roots := x509.NewCertPool()
		roots.AddCert(anchor)
		_, err = issued.Verify(x509.VerifyOptions{DNSName: name, Roots: roots})
		return err == nil
	}
	if accepts(own.Leaf, "sw1.example") || !accepts(&lax, "sw1.example") {
		t.Error("the key usage is not what keeps it from signing for its own name")
	}
	for _, name := range []string{"sw2.example", "a.sw1.example", "192.0.2.1", "127.0.0.2", "2001:db8::1"} {
		if accepts(own.Leaf, name) || accepts(&lax, name) {
			t.Errorf("it vouches for %s", name)
		}
	}
}

func TestACertificateThatCannotBeSavedIsServedFromMemory(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "absent")
	g := New(Listener{Loopback: true, StateDir: dir}, quiet)
	apply(t, g, config.Access{})
	first := g.policy.Load().tls.Certificates[0].Leaf
	if !strings.Contains(fmt.Sprint(g.Problem()), "only in memory") {
		t.Errorf("the problem is %v", g.Problem())
	}

	labtest.Must(t, os.Mkdir(dir, 0o700))
	apply(t, g, config.Access{})
	if g.Problem() != nil || !served(t, dir, config.Access{}).Equal(first) {
		t.Errorf("a reload did not save the same certificate: %v", g.Problem())
	}
}
