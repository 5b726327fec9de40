package journal

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"
)

// A ring is a series of files, of which the oldest is removed to make room.
type ring string

// Each subject has a daily share of the main ring, and what it says past that goes into the surplus
// ring. That takes no room from the main one, so a session that flaps pushes out only surplus.
const (
	mainRing    ring = "main"
	surplusRing ring = "surplus"
)

const (
	// segmentName has the format's version. A file of another is left alone.
	segmentName = "v1-%s-%09d"
	// segmentsInAll is how many full segments make the journal's size.
	segmentsInAll = 16
)

// A segment is one file of frames. It is only ever appended to, and at last removed.
type segment struct {
	ring      ring
	number    int
	size      int64
	writtenAt time.Time
}

func (s segment) name() string { return fmt.Sprintf(segmentName, s.ring, s.number) }

// listSegments returns those of the main ring and then those of the other, each oldest first.
func listSegments(dir string) (all []segment, err error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		info, gone := entry.Info()
		if gone != nil || !info.Mode().IsRegular() {
			continue
		}
		for _, r := range []ring{mainRing, surplusRing} {
			s := segment{ring: r, size: info.Size(), writtenAt: info.ModTime()}
			_, _ = fmt.Sscanf(entry.Name(), "v1-"+string(r)+"-%d", &s.number) // the name is checked next
			if s.name() == entry.Name() {
				all = append(all, s)
			}
		}
	}
	slices.SortFunc(all, func(a, b segment) int {
		return cmp.Or(cmp.Compare(a.ring, b.ring), cmp.Compare(a.number, b.number))
	})
	return all, err
}

// A shelf is the segments during one write. It is listed afresh for each, so anyone may remove files.
type shelf struct {
	dir      string
	limit    int64
	segments []segment
}

func (s *shelf) sizeOf(r ring) (size int64) {
	for _, segment := range s.segments {
		if segment.ring == r {
			size += segment.size
		}
	}
	return size
}

// newest returns the place of the segment of a ring that has room for a frame, and starts one if need be.
func (s *shelf) newest(r ring, frameLen int) int {
	next := segment{ring: r, number: 1}
	for i, last := range slices.Backward(s.segments) {
		if last.ring != r {
			continue
		}
		if last.size+int64(frameLen) <= s.limit/segmentsInAll {
			return i
		}
		next.number = last.number + 1
		break
	}
	s.segments = append(s.segments, next)
	return len(s.segments) - 1
}

// put appends frames to one segment of a ring. It returns the file, and how many of them it took.
func (s *shelf) put(r ring, waiting [][]byte) (path string, taken int, err error) {
	at := s.newest(r, len(waiting[0]))
	target := s.segments[at]
	data := slices.Clone(waiting[0])
	for taken = 1; taken < len(waiting); taken++ {
		if target.size+int64(len(data)+len(waiting[taken])) > s.limit/segmentsInAll {
			break
		}
		data = append(data, waiting[taken]...)
	}
	s.segments[at].size += int64(len(data))
	if err := s.makeRoom(); err != nil {
		return "", 0, err
	}
	path = filepath.Join(s.dir, target.name())
	if err := appendWhole(path, target.size, data); err != nil {
		return "", 0, err
	}
	if time.Now().Before(target.writtenAt) {
		// The clock has gone back, and readers trust that no record is newer than its file.
		_ = os.Chtimes(path, time.Time{}, target.writtenAt)
	}
	return path, taken, nil
}

// makeRoom removes the oldest segments. The main ring may have three quarters, and the other what is left.
func (s *shelf) makeRoom() error {
	for {
		victim := surplusRing
		switch {
		case s.sizeOf(mainRing) > s.limit/4*3:
			victim = mainRing
		case s.sizeOf(mainRing)+s.sizeOf(surplusRing) <= s.limit:
			return nil
		}
		oldest := slices.IndexFunc(s.segments, func(other segment) bool { return other.ring == victim })
		err := os.Remove(filepath.Join(s.dir, s.segments[oldest].name()))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		s.segments = slices.Delete(s.segments, oldest, oldest+1)
	}
}

// appendWhole appends all of data to a file of a known size, or else none.
func appendWhole(path string, size int64, data []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err != nil {
		_ = f.Truncate(size) // if that fails, some records will be there twice
	}
	return errors.Join(err, f.Close())
}
