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
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"
	"unicode"

	"github.com/bfd-agent/bfd-agent/agent/internal/store"
	"github.com/bfd-agent/bfd-agent/agent/internal/textfile"
)

// ownCertificate returns the self-signed certificate in dir, and makes it first
// if it is not there.
func ownCertificate(dir string) (tls.Certificate, error) {
	certFile := filepath.Join(dir, "gnmi.crt")
	keyFile := filepath.Join(dir, "gnmi.key")
	// The certificate is written last, so a crash leaves none without its key.
	if _, err := os.Stat(certFile); errors.Is(err, fs.ErrNotExist) {
		hostname, _ := os.Hostname() // empty if it is not known
		cert, key, err := generate(hostname)
		if err == nil {
			err = store.WriteFile(keyFile, key, 0o600)
		}
		if err == nil {
			err = store.WriteFile(certFile, cert, 0o644)
		}
		if err != nil {
			return tls.Certificate{}, err
		}
	}
	pair, err := loadKeyPair(certFile, keyFile)
	if err != nil {
		err = fmt.Errorf("%w; delete %s to have a new one made", err, certFile)
	}
	return pair, err
}

func generate(hostname string) (certPEM, keyPEM []byte, err error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	// A switch may start without a clock, and nobody would renew this one.
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "bfd-agent"}, DNSNames: []string{"localhost"},
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1), net.IPv6loopback},
		NotBefore:   time.Unix(0, 0), NotAfter: time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	// Linux takes any bytes for a host's name, and a certificate only ASCII.
	if hostname != "" && !strings.ContainsFunc(hostname, func(r rune) bool { return r > unicode.MaxASCII }) {
		template.DNSNames = append(template.DNSNames, hostname)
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
