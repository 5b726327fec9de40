package e2e

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
)

func TestHooks(t *testing.T) {
	r := newRig(t, "software")
	dir := r.dir()
	r.write(dir+"/hook", "echo \"$1 $BFD_PEER $BFD_INTERFACE $BFD_PREVIOUS_STATE>$BFD_STATE\" >>"+dir+"/log\n")
	a, peer := r.pair(fmt.Sprintf(`hooks:
  - {command: [/bin/sleep, "1000"], timeout: 1h}
  - {command: [/bin/sleep, "1001"], timeout: 50ms}
  - {command: [/bin/sh, %s/hook, "$(id);*"], on: [up, down, admin-down]}
`, dir))
	r.must(r.cable.Cut())
	a.await("", down)
	r.must(r.cable.Mend())
	a.steady("")
	peer.ctl("shutdown", near4)
	var lines []string
	r.eventually("four runs", func() bool {
		log, _ := os.ReadFile(dir + "/log")
		lines = strings.Split(strings.TrimSpace(string(log)), "\n")
		return len(lines) == 4
	})
	for i, want := range []string{">up", " up>down", ">up", " up>admin-down"} {
		if !strings.HasPrefix(lines[i], "$(id);* 192.0.2.2 eth0 ") || !strings.HasSuffix(lines[i], want) {
			t.Errorf("run %d is %q, want it to end in %q", i, lines[i], want)
		}
	}
	r.awaitOutput(a.Process, "killed after its timeout of 50ms")
	a.stop(syscall.SIGTERM)
}
