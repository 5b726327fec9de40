//go:build packaged

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// These tests need the files of make package, and make test-package runs them.

func (r *rig) only(pattern string) string {
	r.Helper()
	matches, _ := filepath.Glob(pattern)
	if len(matches) != 1 {
		r.Fatalf("%s matches %v", pattern, matches)
	}
	return matches[0]
}

func TestPackagedFiles(t *testing.T) {
	r := newRig(t, "software")
	labtest.NeedPrograms(t, "dpkg-deb", "rpm")
	for _, lister := range []string{
		"dpkg-deb -c *_amd64.deb", "dpkg-deb -c *_arm64.deb", "rpm -qlp *.x86_64.rpm", "rpm -qlp *.aarch64.rpm",
		"tar -tf *_amd64.tar.gz", "tar -tf *_arm64.tar.gz",
	} {
		command, pattern, _ := strings.Cut(lister, "*")
		r.contains(r.run(r.near, command+r.only("../../dist/*"+pattern)), "usr/bin/bfd-agent", "usr/bin/bfdctl",
			"etc/bfd-agent/config.yaml", "bfd-agent.yang",
			"bfd-agent-deviations.yang", "man8/bfd-agent.8", "man5/bfd-agent.yaml.5",
			"man1/bfdctl-show-sessions.1", "completions/bfdctl",
			"_bfdctl", "bfdctl.fish", "bfd-agent.service", "alerts.yaml")
	}
}

func TestPackagedAgentWithTheUnitsCapabilities(t *testing.T) {
	r := newRig(t, "auto")
	labtest.NeedPrograms(t, "dpkg-deb", "systemd-analyze", "setpriv")
	root := r.dir()
	r.run(r.near, "dpkg-deb -x "+r.only("../../dist/*_"+runtime.GOARCH+".deb")+" "+root,
		root+"/usr/bin/bfd-agent --check --config "+root+"/etc/bfd-agent/config.yaml")
	for _, program := range []string{"bfd-agent", "bfdctl"} {
		r.contains(r.run(r.near, root+"/usr/bin/"+program+" --version"), program+" version 0.")
	}
	unit, err := os.ReadFile(root + "/usr/lib/systemd/system/bfd-agent.service")
	r.must(err, os.WriteFile(root+"/bfd-agent.service",
		[]byte(strings.ReplaceAll(string(unit), "/usr/bin/", root+"/usr/bin/")), 0o600))
	complaints := r.run(r.near, "systemd-analyze verify --man=no "+root+"/bfd-agent.service")
	if strings.Contains(complaints, "bfd-agent") {
		t.Error(complaints)
	}
	capabilities := regexp.MustCompile(`(?m)^CapabilityBoundingSet=(.*)`).FindSubmatch(unit)[1]
	bounds := "--bounding-set=-all" + strings.ToLower(strings.ReplaceAll(" "+string(capabilities), " CAP_", ",+"))

	bird := r.birdPeer()
	a := r.prepare(r.near, "auto", timers+toFar+aRoute)
	a.Bin = root + "/usr/bin"
	for _, end := range []syscall.Signal{syscall.SIGUSR2, syscall.SIGTERM} {
		a.Process = r.start(r.near,
			exec.Command("setpriv", append([]string{bounds, "--no-new-privs"}, a.Command().Args...)...))
		r.awaitOutput(a.Process, "ready")
		a.steady("")
		a.neverFlapped("")
		r.awaitStates(bird, 1, "up")
		r.awaitRoute("203.0.113.0/24", far4)
		r.contains(a.ctl("show", "sessions"), "ebpf")
		a.stop(end)
	}
	r.awaitOutput(a.Process, "adopted")
	r.expectClean(r.near)
}

func TestPackagedFromAClone(t *testing.T) {
	r := newRig(t, "auto")
	top, _ := filepath.Abs("../..")
	dir := r.dir()
	r.run(r.near, "git clone --quiet file://"+top+" "+dir+"/clone", "make -C "+dir+"/clone install DESTDIR="+dir)
	bird := r.birdPeer()
	a := r.prepare(r.near, "auto", timers+toFar)
	a.Bin = dir + "/usr/local/bin"
	a.start().steady("")
	r.awaitStates(bird, 1, "up")
	a.ctl("check", far4)
}
