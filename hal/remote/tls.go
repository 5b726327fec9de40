package remote

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"strings"
	"time"
)

// expiryWarning is how long before a certificate expires that is warned of.
const expiryWarning = 30 * 24 * time.Hour

// TLS names the PEM files with which one end proves itself, and checks the other.
type TLS struct {
	CA, Certificate, Key string
}

// load returns settings for mutual TLS that suit either end, and until when they work.
func (t TLS) load() (*tls.Config, expiry, error) {
	pair, err := tls.LoadX509KeyPair(t.Certificate, t.Key)
	if err != nil {
		return nil, expiry{}, fmt.Errorf("load the certificate %q and the key %q: %w", t.Certificate, t.Key, err)
	}
	pool, caExpires, err := loadCAs(t.CA)
	if err != nil {
		return nil, expiry{}, err
	}
	first := expiry{file: t.CA, at: caExpires}
	for _, der := range pair.Certificate {
		certificate, err := x509.ParseCertificate(der)
		if err == nil && !certificate.NotAfter.After(first.at) {
			first = expiry{file: t.Certificate, at: certificate.NotAfter}
		}
	}
	return &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{pair},
		RootCAs: pool, ClientCAs: pool, ClientAuth: tls.RequireAndVerifyClientCert,
	}, first, nil
}

// loadCAs also returns when the last of them expires, since a file has the old and the new while one is replaced.
func loadCAs(file string) (pool *x509.CertPool, last time.Time, err error) {
	data, err := os.ReadFile(file)
	if err != nil {
		return nil, last, fmt.Errorf("load the CA: %w", err)
	}
	pool = x509.NewCertPool()
	for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
		certificate, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			continue
		}
		pool.AddCert(certificate)
		if certificate.NotAfter.After(last) {
			last = certificate.NotAfter
		}
	}
	if last.IsZero() {
		return nil, last, fmt.Errorf("%s holds no certificate in PEM form", file)
	}
	return pool, last, nil
}

// An expiry is that of the first of one end's certificates. It is zero without TLS.
type expiry struct {
	file string
	at   time.Time
}

func (e expiry) isWithin(d time.Duration) bool { return e.file != "" && time.Until(e.at) < d }

func (e expiry) String() string {
	verb := "expires"
	if e.isWithin(0) {
		verb = "expired"
	}
	return fmt.Sprintf("the certificate in %s %s at %s", e.file, verb, e.at.UTC().Format(time.RFC3339))
}

// blame names a certificate of our own that has expired. The other end only hangs up, or says that it is bad.
func (e expiry) blame(err error) error {
	if !e.isWithin(0) {
		return err
	}
	return fmt.Errorf("%v: %w", e, err)
}

// isAboutCertificate goes by an error's text, which is all that gRPC and TLS alerts keep of it.
func isAboutCertificate(err error) bool { return strings.Contains(err.Error(), "certificate") }

func (c *card) expiring() (warnings []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.target.expiry.isWithin(expiryWarning) {
		warnings = append(warnings, c.target.expiry.String())
	}
	if c.expiry.isWithin(expiryWarning) {
		warnings = append(warnings, fmt.Sprintf("on card %s, %v", c.name, c.expiry))
	}
	return warnings
}
