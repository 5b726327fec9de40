package paths

import (
	"hash/maphash"
	"iter"
	"slices"
)

// An index finds the entries that have a key. It stores only the hashes of keys and the
// entries' slots, in a slice only where a hash has several. That takes an eighth of a plain map's memory.
type index[K comparable] struct {
	slots  *[]*Entry // the table's
	keyOf  func(*Entry) K
	hash   func(K) uint32
	oldest map[uint32]int32
	others map[uint32][]int32 // oldest first
}

func newIndex[K comparable](slots *[]*Entry, keyOf func(*Entry) K) *index[K] {
	seed := maphash.MakeSeed()
	return &index[K]{
		slots:  slots,
		keyOf:  keyOf,
		hash:   func(key K) uint32 { return uint32(maphash.Comparable(seed, key)) },
		oldest: map[uint32]int32{},
		others: map[uint32][]int32{},
	}
}

// add files an entry, which has to be in its slot, under the key that it has now.
func (x *index[K]) add(e *Entry) {
	hash := x.hash(x.keyOf(e))
	if _, taken := x.oldest[hash]; !taken {
		x.oldest[hash] = int32(e.Slot)
		return
	}
	x.others[hash] = append(x.others[hash], int32(e.Slot))
}

// remove takes an entry out from under key, if it is filed there.
func (x *index[K]) remove(key K, e *Entry) {
	hash := x.hash(key)
	others := x.others[hash]
	switch {
	case x.oldest[hash] != int32(e.Slot):
		others = slices.DeleteFunc(others, func(slot int32) bool { return slot == int32(e.Slot) })
	case len(others) == 0:
		delete(x.oldest, hash)
	default:
		x.oldest[hash] = others[0]
		others = slices.Delete(others, 0, 1)
	}
	if len(others) == 0 {
		delete(x.others, hash)
		return
	}
	x.others[hash] = others
}

// all yields the entries that have key, oldest first. The index must not change meanwhile.
func (x *index[K]) all(key K) iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		offer := func(slot int32) bool {
			e := (*x.slots)[slot]
			return x.keyOf(e) != key || yield(e)
		}
		hash := x.hash(key)
		if slot, ok := x.oldest[hash]; !ok || !offer(slot) {
			return
		}
		for _, slot := range x.others[hash] {
			if !offer(slot) {
				return
			}
		}
	}
}

// first returns the oldest entry that has key, or nil.
func (x *index[K]) first(key K) *Entry {
	for e := range x.all(key) {
		return e
	}
	return nil
}
