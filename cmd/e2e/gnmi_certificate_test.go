package e2e

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/credentials"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// readOverTLS checks that a client which trusts a certificate is served.
func (r *rig) readOverTLS(trusted []byte) {
	r.Helper()
	config := &tls.Config{RootCAs: x509.NewCertPool(), MinVersion: tls.VersionTLS12}
	config.RootCAs.AppendCertsFromPEM(trusted)
	_, err := r.gnmi(credentials.NewTLS(config), "tcp", "127.0.0.1:9339").Get(r.Context(), &gpb.GetRequest{})
	r.must(err)
}

func (a daemon) certificate() []byte {
	a.r.Helper()
	data, err := os.ReadFile(a.Dir + "/state/gnmi.crt")
	a.r.must(err)
	return data
}

func TestTheFirstReleasesCertificateStaysUntilItIsDeleted(t *testing.T) {
	r := newRig(t, "software")
	a := r.prepare(r.near, "software", toFar).ofFirstRelease().start()
	old := a.certificate()
	a.stop(syscall.SIGTERM)

	a.upgraded().start()
	r.awaitOutput(a.Process, "delete the file and reload")
	r.readOverTLS(old)
	if !bytes.Equal(a.certificate(), old) {
		t.Error("the upgrade has changed the certificate")
	}

	r.must(os.Remove(a.Dir + "/state/gnmi.crt"))
	a.ctl("reload")
	renewed := a.certificate()
	if bytes.Equal(renewed, old) {
		t.Error("the old certificate came back")
	}
	r.readOverTLS(renewed)
	a.stop(syscall.SIGTERM)

	a.ofFirstRelease().start()
	r.readOverTLS(renewed)
}

func TestAnotherUserCanReadOnlyTheCertificate(t *testing.T) {
	labtest.NeedRoot(t)
	r := newRig(t, "software")
	a, _ := r.pair(aRoute)
	a.ctl("add", "192.0.2.9")
	r.must(os.Chmod(a.Dir, 0o755))
	files, err := os.ReadDir(a.Dir + "/state")
	r.must(err)
	for _, file := range files {
		cat := exec.Command("cat", a.Dir+"/state/"+file.Name())
		cat.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
		if err := cat.Run(); (err == nil) != (file.Name() == "gnmi.crt") {
			t.Errorf("reading %s gives %v", file.Name(), err)
		}
	}
}

func TestAFirstStartOnAFullDisk(t *testing.T) {
	labtest.NeedRoot(t)
	for name, options := range map[string]string{"no room for files": "size=4k", "nor a directory": "nr_inodes=2"} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "software")
			disk := r.dir()
			r.must(syscall.Mount("tmpfs", disk, "tmpfs", 0, options))
			t.Cleanup(func() { _ = syscall.Unmount(disk, syscall.MNT_DETACH) })
			r.write(disk+"/filler", "x")
			a, _ := r.pair("", "--state-dir", disk+"/state", "--metrics-listen", "127.0.0.1:9340")
			status, body := r.get("http://127.0.0.1:9340/healthz")
			if status != http.StatusServiceUnavailable || !strings.Contains(body, "only in memory") {
				t.Errorf("health is %d %s", status, body)
			}

			r.must(syscall.Mount("", disk, "", syscall.MS_REMOUNT, "size=1m,nr_inodes=99"))
			r.must(os.MkdirAll(disk+"/state", 0o700))
			a.ctl("reload")
			saved, err := os.ReadFile(disk + "/state/gnmi.crt")
			r.must(err)
			r.readOverTLS(saved)
			if status, body := r.get("http://127.0.0.1:9340/healthz"); status != http.StatusOK {
				t.Errorf("with room again health is %d %s", status, body)
			}
		})
	}
}
