package manager

import (
	"math"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

func TestTheRangeGrowsOnlyOnceItIsFull(t *testing.T) {
	r := config.Range{Min: 8192, Max: 16383, Grows: true}
	var d discriminators
	inUse := map[wire.Discriminator]*entry{}
	some := &entry{}
	size := 8192
	ascending := 0
	var last wire.Discriminator
	for n := range config.MaxSessions {
		if n == size {
			size *= 2
		}
		id, ok := d.draw(r, inUse)
		if !ok || inUse[id] != nil || id < r.Min || int(id-r.Min) >= size {
			t.Fatalf("draw %d gives %d, %v", n, id, ok)
		}
		if id == last+1 {
			ascending++
		}
		last = id
		inUse[id] = some
	}
	if ascending > 1000 {
		t.Errorf("%d discriminators follow the one before", ascending)
	}
	if id, ok := d.draw(r, inUse); ok {
		t.Errorf("%d is past the limit of sessions", id)
	}
}

func TestAFullRangeGivesBackWhatRestedLongest(t *testing.T) {
	for _, r := range []config.Range{
		{Min: 9000, Max: 9099},
		{Min: math.MaxUint32 - 99, Max: math.MaxUint32, Grows: true},
	} {
		var d discriminators
		inUse := map[wire.Discriminator]*entry{}
		for range 100 {
			id, _ := d.draw(r, inUse)
			inUse[id] = &entry{}
		}
		if id, ok := d.draw(r, inUse); ok || len(inUse) != 100 {
			t.Fatalf("%+v has %d in use, and gives %d", r, len(inUse), id)
		}
		freed := []wire.Discriminator{r.Min + 7, r.Max, r.Min}
		for _, id := range freed {
			delete(inUse, id)
			d.free(id)
		}
		for _, want := range freed {
			if id, _ := d.draw(r, inUse); id != want {
				t.Errorf("got %d, want %d", id, want)
			}
			inUse[want] = &entry{}
		}
	}
}
