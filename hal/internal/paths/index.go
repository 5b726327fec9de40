package paths

import (
	"hash/maphash"
	"iter"
	"slices"
)

// An index finds the entries that have a key. It stores only the hashes of keys, and a
// slice only where a hash has several entries. That takes a quarter of a plain map's memory.
type index[K comparable] struct {
	keyOf  func(*Entry) K
	hash   func(K) uint64
	oldest map[uint64]*Entry
	others map[uint64][]*Entry // oldest first
}

func newIndex[K comparable](keyOf func(*Entry) K) *index[K] {
	seed := maphash.MakeSeed()
	return &index[K]{
		keyOf:  keyOf,
		hash:   func(key K) uint64 { return maphash.Comparable(seed, key) },
		oldest: map[uint64]*Entry{},
		others: map[uint64][]*Entry{},
	}
}

// add files an entry under the key that it has now.
func (x *index[K]) add(e *Entry) {
	hash := x.hash(x.keyOf(e))
	if x.oldest[hash] == nil {
		x.oldest[hash] = e
		return
	}
	x.others[hash] = append(x.others[hash], e)
}

// remove takes an entry out from under key, if it is filed there.
func (x *index[K]) remove(key K, e *Entry) {
	hash := x.hash(key)
	others := x.others[hash]
	switch {
	case x.oldest[hash] != e:
		others = slices.DeleteFunc(others, func(other *Entry) bool { return other == e })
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
		hash := x.hash(key)
		if e := x.oldest[hash]; e != nil && x.keyOf(e) == key && !yield(e) {
			return
		}
		for _, e := range x.others[hash] {
			if x.keyOf(e) == key && !yield(e) {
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
