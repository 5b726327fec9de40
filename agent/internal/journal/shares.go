package journal

import (
	"hash/maphash"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
)

const (
	// A subject's daily share is this part of the journal's size: 32 KiB of 16 MiB, or some 90 flaps.
	sharesInAll = 512
	// recoveryRoom lets a failure that was the last within its share keep its end beside it.
	recoveryRoom = 1024
	// maxSubjects is how many get a share in one day.
	maxSubjects = 1 << 19
)

// A subject is one kind of record about one path, or about none.
type subject struct {
	kind string
	path hal.Path
}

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
	key := maphash.Comparable(s.seed, subject{r.GetKind(), r.Subject()})
	used, known := s.used[key]
	share := journalSize / sharesInAll
	if r.GetKind() == KindState && r.GetFailure() == nil {
		share += recoveryRoom
	}
	if !known && len(s.used) >= maxSubjects {
		return surplusRing
	}
	if used >= share {
		s.used[key] = share + recoveryRoom
		return surplusRing
	}
	s.used[key] += int64(frameLen)
	return mainRing
}
