package e2e

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// These tests run the recipes of the docs as they are written, with the real programs.

const answersAnyone = timers + "interfaces: [{match: 'eth*', unsolicited: {from: [0.0.0.0/0]}}]\n"

var fencedBlock = regexp.MustCompile("(?s)```[a-z]*\n(.*?)```")

// recipe returns the block of a page that has a text.
func (r *rig) recipe(page, text string) string {
	r.Helper()
	content, err := os.ReadFile("../../docs/guides/" + page)
	r.must(err)
	for _, block := range fencedBlock.FindAllStringSubmatch(string(content), -1) {
		if strings.Contains(block[1], text) {
			return block[1]
		}
	}
	r.Fatalf("%s has no block with %q", page, text)
	return ""
}

// newRecipeRig gives the near host a /run of its own, so that programs can use their usual sockets.
func newRecipeRig(t *testing.T, programs ...string) *rig {
	t.Helper()
	r := newRig(t, "auto")
	labtest.NeedPrograms(t, programs...)
	r.must(r.near.Do(func() error {
		if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
			return err
		}
		if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
			return err
		}
		return unix.Mount("none", "/run", "tmpfs", 0, "")
	}))
	return r
}

// expectSpeakerFollows has BIRD at the far end for a BGP speaker, whose command shows a text while their session works.
func (r *rig) expectSpeakerFollows(hooks, command, text string) {
	r.Helper()
	bird := r.bird(r.far, `interface "*" {`+birdTimers+`};`,
		"protocol static { ipv4; route 203.0.113.0/24 blackhole; }",
		`protocol bgp { local as 65002; neighbor 192.0.2.1 as 65001; bfd on; graceful restart on; debug { states };
			connect delay time 1; connect retry time 1; error wait time 1, 1; ipv4 { import all; export all; }; }`)
	a := r.agent(answersAnyone + hooks)
	awaitBGP := func(works bool) {
		r.Helper()
		r.eventually("the speaker to follow", func() bool {
			out, err := r.near.Run(command)
			return err == nil && strings.Contains(out, text) == works
		})
	}
	awaitBGP(true)
	a.steady(far4)
	before := bird.Output()
	a.stop(syscall.SIGUSR2)
	a = a.start()
	a.outlast()
	if since := strings.TrimPrefix(bird.Output(), before); strings.Contains(since, "State changed to stop") {
		r.Errorf("a restart has reset BGP: %s", since)
	}

	r.must(r.cable.Cut())
	awaitBGP(false) // long before the hold time of three minutes
	r.must(r.cable.Mend())
	awaitBGP(true)
	if strings.Contains(a.Output(), "hook") {
		r.Errorf("the hook has failed: %s", a.Output())
	}
}

func TestTheRecipeForGoBGP(t *testing.T) {
	r := newRecipeRig(t, "gobgpd", "gobgp")
	config := r.write(r.dir()+"/gobgpd.toml", `global.config = {as = 65001, router-id = "192.0.2.1"}
[[neighbors]]
config = {neighbor-address = "192.0.2.2", peer-as = 65002}
timers.config = {hold-time = 180}
graceful-restart.config = {enabled = true, restart-time = 180}`)
	r.start(r.near, exec.Command("gobgpd", "--config-file", config, "--pprof-disable"))
	r.expectSpeakerFollows(r.recipe("cluster.md", "gobgp neighbor"), "gobgp global rib", "203.0.113.0/24")
}

func TestTheRecipeForOpenBGPD(t *testing.T) {
	const openBGPD = "/usr/sbin/bgpd" // FRR has one of that name, too
	r := newRecipeRig(t, openBGPD, "bgpctl")
	config := r.write(r.dir()+"/bgpd.conf", `AS 65001
router-id 192.0.2.1
holdtime 180
neighbor 192.0.2.2 {
	remote-as 65002
}
allow from any
`)
	r.run(r.near, "mkdir /run/openbgpd")
	r.start(r.near, exec.Command(openBGPD, "-d", "-f", config))
	r.expectSpeakerFollows(r.recipe("cluster.md", "bgpctl neighbor"), "bgpctl show rib", "203.0.113.0/24")
}

func TestTheRecipeForExaBGP(t *testing.T) {
	r := newRecipeRig(t, "exabgp", "exabgpcli")
	config := r.write(r.dir()+"/exabgp.conf", `neighbor 192.0.2.2 {
	router-id 192.0.2.1;
	local-address 192.0.2.1;
	local-as 65001;
	peer-as 65002;
	hold-time 180;
}
`)
	r.run(r.near, "mkdir /run/exabgp", "mkfifo /run/exabgp/exabgp.in /run/exabgp/exabgp.out")
	r.start(r.near, exec.Command("env", "exabgp.daemon.user=root", "exabgp", config))
	// The client's pipes are for one user at a time, so the kernel is asked.
	r.expectSpeakerFollows(r.recipe("cluster.md", "exabgpcli"), "ss -Htn state established", far4+":179")
}

func TestTheRecipeForKeepalived(t *testing.T) {
	r := newRecipeRig(t, "keepalived")
	config := r.dir() + "/keepalived.conf"
	r.must(os.WriteFile(config, []byte(r.recipe("recipes.md", "track_file")+`vrrp_instance gateway {
  interface eth0
  virtual_router_id 7
  version 3
  advert_int 0.1
  virtual_ipaddress {
    192.0.2.254/24
  }
  track_file {
    uplink
  }
}
`), 0o600))
	keepalived := r.start(r.near,
		exec.Command("keepalived", "--dont-fork", "--log-console", "--no-syslog", "--vrrp", "-f", config))
	r.awaitOutput(keepalived, "FAULT")
	hasAddress := func() bool { return strings.Contains(r.run(r.near, "ip address"), "192.0.2.254") }
	a := r.agent(timers + r.recipe("recipes.md", "bfd-uplink"))
	peer := r.peer(timers + toNear)
	r.eventually("the virtual address", hasAddress)
	a.steady(far4)
	r.must(r.cable.Cut())
	r.eventually("the virtual address to go", func() bool { return !hasAddress() })
	r.must(r.cable.Mend())
	r.eventually("the virtual address to return", hasAddress)

	before := keepalived.Output()
	a.stop(syscall.SIGUSR2)
	a = a.start()
	peer.ctl("shutdown", near4)
	a.await(far4, down)
	a.outlast()
	if since := strings.TrimPrefix(keepalived.Output(), before); strings.Contains(since, "FAULT") {
		t.Errorf("a restart or a shutdown has moved the address: %s", since)
	}
}
