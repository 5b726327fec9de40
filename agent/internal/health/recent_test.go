package health

import (
	"net/netip"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

var path = hal.Path{Peer: netip.MustParseAddr("192.0.2.2"), Interface: "eth0"}

func failure(ago time.Duration, reason string) *journal.Record {
	r := journal.NewRecord(time.Now().Add(-ago), journal.KindState, reason).About(path, "")
	r.Failure = &journal.Failure{}
	return r
}

func TestFailuresAreRecentForADay(t *testing.T) {
	labtest.Bubble(t, func(t *testing.T) {
		var r Recent
		r.Observe(failure(0, "the latest"))
		r.Observe(failure(time.Hour, "of an earlier agent"))
		time.Sleep(Lately - time.Hour)
		if all := r.list(nil); len(all) != 1 || all[0].Count != 2 || all[0].Reason != "the latest" ||
			!all[0].Unwatched() {
			t.Errorf("the failures are %+v", all)
		}
		time.Sleep(2 * time.Hour)
		if all := r.list(nil); len(all) != 0 {
			t.Errorf("the failures are still %+v", all)
		}
	})
}

func TestAFailureThatTwoAgentsRecordedCountsOnceAndKeepsItsName(t *testing.T) {
	for _, apart := range []time.Duration{-time.Microsecond, time.Microsecond} {
		named := failure(0, "")
		named.Name = "isp"
		again := failure(0, "")
		again.Name = ""
		again.Time = named.At().Add(apart).UnixNano()
		for _, order := range [][]*journal.Record{{named, again}, {again, named}} {
			var r Recent
			r.Observe(order[0])
			r.Observe(order[1])
			if f := r.list(nil)[0]; f.Count != 1 || f.Name != "isp" {
				t.Errorf("with records %v apart, it is %+v", apart, f)
			}
		}
	}
}

func TestASessionThatHasMovedIsNotDeleted(t *testing.T) {
	var r Recent
	r.Observe(failure(0, ""))
	for _, named := range []bool{false, true} {
		s := &status.Status{Path: path, Demand: &status.Demand{NamesInterface: named}}
		s.Path.Interface = "eth1"
		if got := r.list([]*status.Status{s})[0].Unwatched(); got != named {
			t.Errorf("its interface is named: %v, and it counts as deleted: %v", named, got)
		}
	}
}

func TestARecoveryWithANewAddressEndsTheFailure(t *testing.T) {
	var r Recent
	r.Observe(failure(time.Minute, ""))
	up := journal.NewRecord(time.Now(), journal.KindState, "").About(path, "")
	up.To = "up"
	up.Local = "192.0.2.77"
	r.Observe(up)
	if r.list(nil)[0].Unwatched() {
		t.Error("it counts as deleted before it was Up again")
	}
}
