package access

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/statefile"
	"github.com/bfd-agent/bfd-agent/agent/internal/textfile"
)

// An ownCertificate is the self-signed certificate in the state directory.
type ownCertificate struct {
	dir string
	log *slog.Logger

	mu sync.Mutex
	// These are set while a certificate is in use that could not be saved.
	unsavedCert, unsavedKey []byte
	saveError               error
}

// load returns the certificate, and makes it first if there is none. One that cannot be
// saved is served from memory, since a full disk must not keep BFD from running.
func (o *ownCertificate) load() (tls.Certificate, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	certFile := filepath.Join(o.dir, "gnmi.crt")
	keyFile := filepath.Join(o.dir, "gnmi.key")
	if _, err := os.Stat(certFile); errors.Is(err, fs.ErrNotExist) {
		return o.createLocked(certFile, keyFile)
	}
	pair, err := loadKeyPair(certFile, keyFile)
	if err != nil {
		return pair, fmt.Errorf("%w; delete %s to have a new one made", err, certFile)
	}
	o.forgetUnsavedLocked()
	if !pair.Leaf.IsCA {
		o.log.Warn("gnmic does not take this certificate for --tls-ca, since it is not marked as a CA; "+
			"for one that it takes, delete the file and reload, and give clients the new one", "file", certFile)
	}
	return pair, nil
}

// createLocked saves the certificate that is in memory, or else a new one.
func (o *ownCertificate) createLocked(certFile, keyFile string) (tls.Certificate, error) {
	if o.unsavedCert == nil {
		hostname, _ := os.Hostname() // empty if it is not known
		var err error
		o.unsavedCert, o.unsavedKey, err = generate(hostname)
		if err != nil {
			return tls.Certificate{}, err
		}
	}
	pair, err := tls.X509KeyPair(o.unsavedCert, o.unsavedKey)
	if err != nil {
		return pair, err
	}
	// The certificate is written last, so a crash leaves none without its key.
	err = statefile.Write(keyFile, o.unsavedKey, 0o600, statefile.PowerLoss)
	if err == nil {
		err = statefile.Write(certFile, o.unsavedCert, 0o644, statefile.PowerLoss)
	}
	if err != nil {
		o.saveError = fmt.Errorf("gNMI's certificate is only in memory, so clients cannot verify it: %w; "+
			"mend that and reload", err)
		o.log.Error("cannot save a certificate", "error", o.saveError)
		return pair, nil
	}
	o.forgetUnsavedLocked()
	return pair, nil
}

func (o *ownCertificate) forgetUnsavedLocked() {
	o.unsavedCert = nil
	o.unsavedKey = nil
	o.saveError = nil
}

// problem returns why the certificate is not on disk, or nil.
func (o *ownCertificate) problem() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.saveError
}

// Linux takes any bytes for a host's name, and a certificate does not.
var dnsName = regexp.MustCompile(`^[\w-]+(\.[\w-]+)*$`)

// generate makes a certificate that is its own trust anchor. It is marked as a CA, because
// gnmic trusts nothing else. Yet it can vouch for no other host: its key may not sign
// certificates, and for clients that overlook that, it is constrained to its own names.
func generate(hostname string) (certPEM, keyPEM []byte, err error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: "bfd-agent"},
		DNSNames:    []string{"localhost"},
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1).To4(), net.IPv6loopback},
		// A switch may start without a clock, and nobody would renew this one.
		NotBefore: time.Unix(0, 0),
		NotAfter:  time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),

		KeyUsage:                    x509.KeyUsageDigitalSignature,
		ExtKeyUsage:                 []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
		BasicConstraintsValid:       true,
		IsCA:                        true,
		PermittedDNSDomainsCritical: true,
	}
	if hostname != "localhost" && dnsName.MatchString(hostname) {
		template.DNSNames = append(template.DNSNames, hostname)
	}
	template.PermittedDNSDomains = template.DNSNames
	for _, name := range template.DNSNames {
		template.ExcludedDNSDomains = append(template.ExcludedDNSDomains, "."+name) // the names under it
	}
	for _, ip := range template.IPAddresses {
		bits := 8 * len(ip)
		alone := &net.IPNet{IP: ip, Mask: net.CIDRMask(bits, bits)}
		template.PermittedIPRanges = append(template.PermittedIPRanges, alone)
	}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	certPEM = pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})
	keyPEM = pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})
	return certPEM, keyPEM, err
}

// loadKeyPair is tls.LoadX509KeyPair with a limit on the size of the files.
func loadKeyPair(certFile, keyFile string) (tls.Certificate, error) {
	cert, err := textfile.Read(certFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	key, err := textfile.Read(keyFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(cert, key)
}

func loadCA(file string) (*x509.CertPool, error) {
	data, err := textfile.Read(file)
	pool := x509.NewCertPool()
	if err == nil && !pool.AppendCertsFromPEM(data) {
		err = fmt.Errorf("%s holds no certificate in PEM form", file)
	}
	return pool, err
}
