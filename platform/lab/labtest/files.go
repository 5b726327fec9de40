package labtest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// OpenConfig returns the directory with the upstream models, which the variable
// OPENCONFIG_MODELS names.
func OpenConfig(t testing.TB) string {
	t.Helper()
	dir := os.Getenv("OPENCONFIG_MODELS")
	if dir == "" {
		Skip(t, "this test needs OPENCONFIG_MODELS: a directory with openconfig-bfd.yang and its imports")
	}
	return dir
}

// Certificates writes a new ca.crt into dir, and under it NAME.crt and NAME.key for
// each name, which may be an IP address.
func Certificates(t testing.TB, dir string, names ...string) {
	t.Helper()
	var ca *x509.Certificate
	var caKey *ecdsa.PrivateKey
	for _, name := range append([]string{"ca"}, names...) {
		key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
		Must(t, err)
		template := &x509.Certificate{
			Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}, NotAfter: time.Now().Add(time.Hour),
		}
		if ip := net.ParseIP(name); ip != nil {
			template.IPAddresses = []net.IP{ip}
		}
		if ca == nil {
			template.IsCA = true
			template.BasicConstraintsValid = true
			template.KeyUsage = x509.KeyUsageCertSign
			ca = template
			caKey = key
		}
		certificate, err := x509.CreateCertificate(rand.Reader, template, ca, key.Public(), caKey)
		Must(t, err)
		der, err := x509.MarshalPKCS8PrivateKey(key)
		Must(t, err)
		writePEM(t, filepath.Join(dir, name+".crt"), "CERTIFICATE", certificate)
		writePEM(t, filepath.Join(dir, name+".key"), "PRIVATE KEY", der)
	}
}

func writePEM(t testing.TB, file, kind string, der []byte) {
	t.Helper()
	Must(t, os.WriteFile(file, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
}
