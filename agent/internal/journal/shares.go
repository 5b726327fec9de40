package journal

import (
	"hash/maphash"
	"time"
)

const (
	// A subject's daily share is this part of the journal's size: 32 KiB of 16 MiB, or some 80 flaps.
	sharesInAll = 512
	// maxSubjects is how many get a share in one day.
	maxSubjects = 1 << 19
)

// A subject is one kind of record about one path, or about none.
type subject struct{ kind, peer, iface, member, vrf string }

// shares counts the bytes that each subject has put into the main ring on one day, by UTC.
type shares struct {
	seed maphash.Seed
	day  time.Time
	used map[uint64]int64
}

func dayOf(t time.Time) time.Time { return t.Truncate(24 * time.Hour) }

// charge returns the ring for a record that is written now.
func (s *shares) charge(r *Record, frameLen int, journalSize int64, now time.Time) ring {
	if !s.day.Equal(dayOf(now)) {
		*s = shares{seed: maphash.MakeSeed(), day: dayOf(now), used: map[uint64]int64{}}
	}
	key := maphash.Comparable(s.seed, subject{r.GetKind(), r.GetPeer(), r.GetInterface(), r.GetMember(), r.GetVrf()})
	used, known := s.used[key]
	if used >= journalSize/sharesInAll || !known && len(s.used) >= maxSubjects {
		return surplusRing
	}
	s.used[key] += int64(frameLen)
	return mainRing
}
