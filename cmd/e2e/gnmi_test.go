package e2e

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func (r *rig) gnmiCLI(args ...string) *lab.Process {
	r.Helper()
	labtest.NeedPrograms(r, "gnmi_cli")
	return r.start(r.near,
		exec.Command("gnmi_cli", append([]string{"-address", "127.0.0.1:9339", "-logtostderr"}, args...)...))
}

func (r *rig) gnmi(transport credentials.TransportCredentials, network, address string) gpb.GNMIClient {
	r.Helper()
	conn, err := grpc.NewClient("passthrough:///localhost", grpc.WithTransportCredentials(transport),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			return r.dial(ctx, network, address)
		}))
	r.must(err)
	r.Cleanup(func() { _ = conn.Close() })
	return gpb.NewGNMIClient(conn)
}

// validate has yanglint check the whole tree, with our modules and then without.
func (a daemon) validate() (tree string) {
	r := a.r
	r.Helper()
	labtest.NeedPrograms(r, "yanglint")
	models := labtest.OpenConfig(r)
	ours, _ := filepath.Glob("../../yang/*.yang")
	for _, request := range []*gpb.GetRequest{{UseModels: []*gpb.ModelData{{Name: "openconfig-bfd"}}}, {}} {
		request.Encoding = gpb.Encoding_JSON_IETF
		reply, err := r.gnmi(insecure.NewCredentials(), "unix", a.Socket()).Get(r.Context(), request)
		r.must(err)
		tree = string(reply.GetNotification()[0].GetUpdate()[0].GetVal().GetJsonIetfVal())
		args := []string{
			"-p", models, "-t", "get", models + "/openconfig-bfd.yang", models + "/openconfig-policy-types.yang",
		}
		if request.UseModels == nil {
			args = append(args, ours...)
		}
		args = append(args, r.write(a.Dir+"/reply.json", tree))
		out, err := exec.Command("yanglint", args...).CombinedOutput()
		if err != nil || strings.Contains(string(out), "err") {
			r.Errorf("yanglint: %v: %s\n%s", err, out, tree)
		}
	}
	return tree
}

func TestGNMICLIAndYanglint(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		a, _ := r.pair(aRoute + "interfaces: [{name: eth0, rx: 100ms, unsolicited: {from: [10.0.0.0/8]}}, " +
			"{name: eth9, auth: {type: simple, secret: sesame}}]")
		a.ctl("add", "198.51.100.9", "--multihop", "--min-ttl", "250")
		cli := func(args ...string) *lab.Process {
			return r.gnmiCLI(append(args, "-ca_crt", a.Dir+"/state/gnmi.crt")...)
		}
		r.awaitOutput(cli("-capabilities"), "openconfig-bfd")
		r.awaitOutput(cli("-get", "-proto", `path: {elem: {name: "bfd"}} encoding: PROTO`), `"UP"`)
		r.awaitOutput(cli("-set", "-proto", `delete: {elem: {name: "bfd"}}`), "anonymous client cannot write")
		r.awaitOutput(cli("-query_type", "once", "-query", "/bfd/interfaces/interface[id=eth0]/peers"), "192.0.2.2")
		stream := cli("-query_type", "streaming", "-display_type", "single", "-query", "/bfd/.../session-state")
		r.awaitOutput(stream, "UP")
		r.must(r.cable.Cut())
		r.eventually("the stream to show the failure", func() bool {
			_, after, _ := strings.Cut(stream.Output(), "UP")
			return strings.Count(after, "DOWN") > strings.Count(after, "without-interface")
		})
		tree := a.validate()
		r.contains(tree, `"failure-transitions":"1"`, "openconfig-policy-types:STATIC", `"DETECTION_TIMEOUT"`)
		if strings.Contains(tree, "sesame") {
			r.Error("a secret was read")
		}
	})
}

func TestGNMIInPlaintext(t *testing.T) {
	r := newRig(t, "software")
	r.agent(toFar, "--gnmi-insecure")
	r.awaitOutput(r.gnmiCLI("-insecure", "-get", "-proto", `path: {elem: {name: "bfd"}}`), "192.0.2.2")
}

func TestGNMIAccess(t *testing.T) {
	r := newRig(t, "software")
	a := r.prepare(r.near, "software", "")
	labtest.Certificates(t, a.Dir, "localhost", "robot", "unlisted")
	hash := func(password string) string {
		cmd := a.Ctl("hash-password")
		cmd.Stdin = strings.NewReader(password + "\n")
		cmd.Env = a.Env
		out, err := cmd.Output()
		r.must(err)
		return strings.TrimSpace(string(out))
	}
	r.must(a.Configure(`gnmi:
  certificate: localhost.crt
  key: localhost.key
  client-ca: ca.crt
  users:
    - {name: viewer, role: read-only, password-hash: "` + hash("look") + `"}
    - {name: admin, role: read-write, password-hash: "` + hash("touch") + `"}
    - {name: robot, role: read-write}
`))
	a.start()
	connect := func(certificate string) gpb.GNMIClient {
		config := &tls.Config{RootCAs: x509.NewCertPool(), MinVersion: tls.VersionTLS12}
		ca, err := os.ReadFile(a.Dir + "/ca.crt")
		r.must(err)
		config.RootCAs.AppendCertsFromPEM(ca)
		if pair, err := tls.LoadX509KeyPair(a.Dir+"/"+certificate+".crt", a.Dir+"/"+certificate+".key"); err == nil {
			config.Certificates = append(config.Certificates, pair)
		}
		return r.gnmi(credentials.NewTLS(config), "tcp", "127.0.0.1:9339")
	}
	const (
		denied  = codes.PermissionDenied
		unknown = codes.Unauthenticated
	)
	for _, c := range []struct {
		certificate, name, password string
		read, write                 codes.Code
	}{
		{"", "", "", unknown, unknown},
		{"", "viewer", "look", codes.OK, denied},
		{"", "admin", "touch", codes.OK, codes.OK},
		{"", "admin", "look", unknown, unknown},
		{"", "nobody", "look", unknown, unknown},
		{"", "robot", "look", unknown, unknown},
		{"robot", "", "", codes.OK, codes.OK},
		{"unlisted", "", "", unknown, unknown},
	} {
		ctx := metadata.AppendToOutgoingContext(t.Context(), "username", c.name, "password", c.password)
		target := connect(c.certificate)
		_, read := target.Get(ctx, &gpb.GetRequest{})
		_, write := target.Set(ctx, &gpb.SetRequest{})
		if status.Code(read) != c.read || status.Code(write) != c.write {
			t.Errorf("%+v reads with %v and writes with %v", c, read, write)
		}
	}

	labtest.Certificates(t, a.Dir, "localhost", "robot")
	r.must(a.Signal(syscall.SIGHUP))
	r.awaitOutput(a.Process, "reloaded")
	set := `update: {path: {elem: {name: "bfd"} elem: {name: "sessions"}
			elem: {name: "session" key: {key: "name" value: "x"}} elem: {name: "config"}}
		val: {json_ietf_val: '{"remote-address": "192.0.2.9"}'}}`
	r.awaitOutput(r.gnmiCLI("-ca_crt", a.Dir+"/ca.crt", "-server_name", "localhost", "-client_crt", a.Dir+"/robot.crt",
		"-client_key", a.Dir+"/robot.key", "-set", "-proto", set), "UPDATE")
	a.ctl("delete", "x")

	// Clients that connect and say nothing are limited, and do not delay the end.
	var last net.Conn
	for range 130 {
		conn, err := r.dial(t.Context(), "tcp", "127.0.0.1:9339")
		r.must(err)
		t.Cleanup(func() { _ = conn.Close() })
		last = conn
	}
	r.must(last.SetDeadline(time.Now().Add(5 * time.Second))) // half of the time allowed for a handshake
	if _, err := last.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("a connection past the limit got %v", err)
	}
	r.awaitOutput(a.Process, "listener=gnmi limit=128")
	a.stop(syscall.SIGTERM)
}
