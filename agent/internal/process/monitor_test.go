package process

import (
	"runtime"
	"testing"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestOnlyTheMonitorKeepsItsSlack(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(spareProcessors + 1))
	heir := listThreads()[2]
	setSlack(heir, monitorSlack)
	if slackOf(heir) != monitorSlack {
		labtest.Skip(t, "this test needs root")
	}
	new(runtimeMonitor).tune()
	monitor := listThreads()[1]
	defer setSlack(monitor, usualSlack)
	if slackOf(monitor) != monitorSlack || slackOf(heir) != usualSlack {
		t.Errorf("the monitor has %v, and another thread %v", slackOf(monitor), slackOf(heir))
	}
}
