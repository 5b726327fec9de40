//go:build packaged

package e2e

import (
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"debug/elf"
	"encoding/pem"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestPackagedImageIsTheSameEachTime(t *testing.T) {
	r := newRig(t, "auto")
	for arch, machine := range map[string]elf.Machine{"amd64": elf.EM_X86_64, "arm64": elf.EM_AARCH64} {
		program, err := elf.Open(r.unpack(arch) + "/rootfs/usr/bin/bfd-agent")
		r.must(err, program.Close())
		if program.Machine != machine {
			t.Errorf("the image for %s has a program for %v", arch, program.Machine)
		}
	}
	archives := [2]string{r.dir() + "/image.tar", r.dir() + "/image.tar"}
	var content [2][]byte
	for i, archive := range archives {
		r.run(r.near, "go run ../internal/image "+archive+" 1 ../bfd-agent/packaging/config.yaml "+
			"amd64=../../bin/linux-amd64 arm64=../../bin/linux-arm64")
		var err error
		content[i], err = os.ReadFile(archive)
		r.must(err)
		time.Sleep(time.Second) // by which the time in a tar file differs
	}
	if !bytes.Equal(content[0], content[1]) {
		t.Error("two images of the same programs differ")
	}
}

func TestPackagedImageThroughRolloutsAndAnUninstall(t *testing.T) {
	r := newRig(t, "auto")
	n := r.node(runtime.GOARCH)
	agent, shipped := r.render(manifests)
	withMultiplier := func(m string) string { return strings.Replace(shipped, "multiplier: 3", "multiplier: "+m, 1) }
	awaitMultiplier := func(m uint32) {
		t.Helper()
		n.awaitThat(far4, "changed", func(s *api.Session) bool { return s.GetConfigured().GetMultiplier() == m })
	}
	n.deliver(withMultiplier("6"))
	n.startPod(agent)
	bird := r.bird(r.far, `interface "*" {`+birdTimers+`}; neighbor 192.0.2.1 dev "eth0"; debug { events };`)
	if s := n.steady(far4); s.GetHal() != "ebpf" {
		t.Errorf("the session is %v", s)
	}
	rollOut := func(meanwhile func()) {
		t.Helper()
		n.stopPod()
		meanwhile()
		time.Sleep(2 * detection)
		n.startPod(agent)
	}

	n.deliver(withMultiplier("7"))
	awaitMultiplier(7)
	rollOut(func() {})
	rollOut(func() { n.deliver(withMultiplier("8")) })
	awaitMultiplier(8)
	rollOut(func() {})
	n.outlast()
	n.neverFlapped(far4)
	const failure = "from Up to Down"
	if strings.Contains(bird.Output(), failure) {
		t.Errorf("BIRD has seen a flap: %s", bird.Output())
	}

	rollOut(func() { r.must(r.cable.Cut()) })
	r.awaitOutput(bird.Process, failure)
	r.contains(n.ctl("history", far4), "Up -> Down", "Summary: 1 failure")
	r.must(r.cable.Mend())
	n.steady(far4)

	cleaner, _ := r.render(uninstalling)
	n.stopPod()
	n.startPod(cleaner)
	n.stopPod()
	r.awaitStates(bird, 1, "down")
	r.expectClean(r.near)
}

// apiServer starts one on the near host's loopback, and returns the start of a kubectl command for it.
func (r *rig) apiServer() (kubectl string) {
	r.Helper()
	labtest.NeedPrograms(r, "etcd", "kube-apiserver", "kubectl")
	dir := r.dir()
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	r.must(err)
	block := &pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(key)}
	keyFile := r.write(dir+"/key.pem", string(pem.EncodeToMemory(block)))
	const etcd = "http://127.0.0.1:2379"
	r.start(r.near, exec.Command("etcd", "--data-dir", dir+"/etcd", "--listen-client-urls", etcd,
		"--advertise-client-urls", etcd))
	r.start(r.near, exec.Command("kube-apiserver", "--etcd-servers", etcd, "--cert-dir", dir,
		"--bind-address", "127.0.0.1", "--advertise-address", near4, "--service-cluster-ip-range", "10.0.0.0/24",
		"--service-account-issuer", "test", "--service-account-key-file", keyFile,
		"--service-account-signing-key-file", keyFile,
		"--token-auth-file", r.write(dir+"/tokens", "sesame,admin,1,system:masters\n")))
	kubectl = "kubectl --kubeconfig /dev/null --cache-dir " + dir + "/cache --server https://127.0.0.1:6443 " +
		"--insecure-skip-tls-verify --token sesame "
	r.eventually("the API server", func() bool {
		_, err := r.near.Run(kubectl + "get --raw /readyz")
		return err == nil
	})
	return kubectl
}

// It is serial, since the server takes both cores for seconds.
func TestPackagedManifestsPassStrictValidation(t *testing.T) {
	r := newSerialRig(t, "auto")
	apply := r.apiServer() + "apply --validate=strict --warnings-as-errors "
	r.contains(r.run(r.near, apply+"-k "+manifests), "daemonset.apps/bfd-agent created")
	r.contains(r.run(r.near, apply+"-k "+uninstalling), "daemonset.apps/bfd-agent configured")

	good, err := os.ReadFile(manifests + "/daemonset.yaml")
	r.must(err)
	bad := r.write(r.dir()+"/bad.yaml", strings.Replace(string(good), "hostNetwork", "hostNetworks", 1))
	out, _ := r.near.Run(apply + "-f " + bad)
	r.contains(out, "unknown field")
}

// The API server takes the guide's manifests, and runc runs their pod.
func TestPackagedGuideToACluster(t *testing.T) {
	r := newSerialRig(t, "auto")
	kubectl := r.apiServer()
	n := r.node(runtime.GOARCH)
	r.bird(r.far, `interface "*" { interval 100 ms; multiplier 15; }; neighbor 192.0.2.1 dev "eth0";`)
	shell := func(command string) (string, error) {
		if _, inPod, isExec := strings.Cut(command, " -- "); isExec {
			out, err := n.runc(append([]string{"exec", n.id}, strings.Fields(inPod)...)...).CombinedOutput()
			return string(out), err
		}
		if strings.HasSuffix(command, "apply -k cmd/bfd-agent/packaging/kubernetes") {
			agent, config := r.render(manifests)
			n.deliver(config)
			n.startPod(agent)
		}
		if strings.Contains(command, " delete ") {
			n.stopPod()
			command += " --wait=false" // no controller empties the namespace
		}
		return r.near.Run(strings.NewReplacer("kubectl ", kubectl, " cmd/", " ../").Replace(command))
	}
	rollOut := func() {
		cleaner, _ := r.render(uninstalling)
		n.stopPod()
		n.startPod(cleaner)
	}
	standIns := map[string]func(){"kubectl -n bfd-agent rollout status ds/bfd-agent": rollOut}
	(&guide{rig: r, shell: shell, standIns: standIns}).follow("cluster.md")
	r.expectClean(r.near)
}
