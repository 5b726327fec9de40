package journal

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"
)

// eachSegment reads the segments that were written to since a time.
func eachSegment(dir string, since time.Time, use func(segment, []byte) error) error {
	segments, err := listSegments(dir)
	if err != nil {
		return err
	}
	const coarseness = 2 * time.Second // of the times of files
	for _, s := range segments {
		if s.writtenAt.Add(coarseness).Before(since) {
			continue
		}
		data, err := os.ReadFile(filepath.Join(dir, s.name()))
		if errors.Is(err, fs.ErrNotExist) {
			continue // it has made room for others
		}
		if err == nil {
			err = use(s, data)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// ReadFiles passes on the content of each file that may have records since a time.
func ReadFiles(dir string, since time.Time, use func(content []byte) error) error {
	return eachSegment(dir, since, func(_ segment, data []byte) error { return use(data) })
}

// A Selection gathers some of the records in the files of a journal.
type Selection struct {
	Wants func(*Record) bool
	// Damaged counts the places at which a record could not be read.
	Damaged int
	records []*Record
}

// Take goes through the content of one file.
func (s *Selection) Take(content []byte) {
	for r := range frames(content) {
		switch {
		case r == nil:
			s.Damaged++
		case s.Wants(r):
			s.records = append(s.records, r)
		}
	}
}

// Records returns those that were wanted, oldest first.
func (s *Selection) Records() []*Record {
	slices.SortStableFunc(s.records, func(a, b *Record) int { return cmp.Compare(a.GetTime(), b.GetTime()) })
	return s.records
}
