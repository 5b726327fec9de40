package paths

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestIndexAgreesWithAListThoughHashesCollide(t *testing.T) {
	const keys = 4
	rapid.Check(t, func(t *rapid.T) {
		entries := make([]*Entry, 3*keys)
		for slot := range entries {
			entries[slot] = &Entry{Slot: slot}
		}
		x := newIndex(&entries, func(e *Entry) int { return e.Slot % keys })
		x.hash = func(key int) uint32 { return uint32(key % 2) }
		var filed []*Entry
		for _, slot := range rapid.SliceOf(rapid.IntRange(0, len(entries)-1)).Draw(t, "slots") {
			e := entries[slot]
			x.remove(slot%keys, e) // which does nothing unless it is filed
			if i := slices.Index(filed, e); i >= 0 {
				filed = slices.Delete(filed, i, i+1)
			} else {
				x.add(e)
				filed = append(filed, e)
			}
			for key := range keys {
				want := slices.DeleteFunc(slices.Clone(filed), func(e *Entry) bool { return e.Slot%keys != key })
				if got := slices.Collect(x.all(key)); !slices.Equal(got, want) {
					t.Fatalf("key %d has %p, want %p", key, got, want)
				}
				if got := x.first(key); got != append(want, nil)[0] {
					t.Fatalf("the first with key %d is %p, of %p", key, got, want)
				}
			}
		}
		for _, e := range filed {
			x.remove(e.Slot%keys, e)
		}
		if left := len(x.oldest) + len(x.others); left != 0 {
			t.Fatalf("%d hashes are left without entries", left)
		}
	})
}
