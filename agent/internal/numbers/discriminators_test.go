package numbers

import (
	"math"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

type set map[wire.Discriminator]bool

func (s set) has(id wire.Discriminator) bool { return s[id] }

func TestTheRangeGrowsOnlyOnceItIsFull(t *testing.T) {
	r := config.Range{Min: 8192, Max: 16383, Grows: true}
	var d Discriminators
	inUse := set{}
	size := 8192
	ascending := 0
	var last wire.Discriminator
	for n := range config.MaxSessions {
		if n == size {
			size *= 2
		}
		id, ok := d.Draw(r, inUse.has)
		if !ok || inUse[id] || id < r.Min || int(id-r.Min) >= size {
			t.Fatalf("draw %d gives %d, %v", n, id, ok)
		}
		if id == last+1 {
			ascending++
		}
		last = id
		inUse[id] = true
	}
	if ascending > 1000 {
		t.Errorf("%d discriminators follow the one before", ascending)
	}
}

func TestAFullRangeGivesBackWhatRestedLongest(t *testing.T) {
	for _, r := range []config.Range{
		{Min: 9000, Max: 9099},
		{Min: math.MaxUint32 - 99, Max: math.MaxUint32, Grows: true},
	} {
		var d Discriminators
		inUse := set{}
		for range 100 {
			id, _ := d.Draw(r, inUse.has)
			inUse[id] = true
		}
		if id, ok := d.Draw(r, inUse.has); ok || len(inUse) != 100 {
			t.Fatalf("%+v has %d in use, and gives %d", r, len(inUse), id)
		}
		freed := []wire.Discriminator{r.Min + 7, r.Max, r.Min}
		for _, id := range freed {
			delete(inUse, id)
			d.Free(id)
		}
		for _, want := range freed {
			if id, _ := d.Draw(r, inUse.has); id != want {
				t.Errorf("got %d, want %d", id, want)
			}
			inUse[want] = true
		}
	}
}
