package process

import (
	"runtime"
	"testing"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestOnlyTheMonitorKeepsItsSlack(t *testing.T) {
	labtest.NeedRoot(t)
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(spareProcessors + 1))
	heir := listThreads()[2]
	setSlack(heir, monitorSlack)
	new(runtimeMonitor).tune()
	monitor := listThreads()[1]
	if slackOf(monitor) != monitorSlack || slackOf(heir) != usualSlack {
		t.Errorf("the monitor has %v, and another thread %v", slackOf(monitor), slackOf(heir))
	}
}
