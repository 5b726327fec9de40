package journal

import (
	"bytes"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/proto"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

const size = 1 << 20

type rig struct {
	*testing.T
	*Journal
	dir string
}

func run(t *testing.T, test func(*rig)) {
	labtest.Bubble(t, func(t *testing.T) {
		r := &rig{T: t, dir: DirIn(t.TempDir())}
		r.open()
		test(r)
		r.Close()
	})
}

func (r *rig) open() {
	r.Journal = Open(Options{
		Dir: r.dir, Size: func() int64 { return size }, Observe: func(*Record) {}, Recall: 24 * time.Hour,
		Log: slog.New(slog.DiscardHandler),
	})
}

func flap(peer int) *Record {
	r := NewRecord(time.Now(), KindState, "nothing received for the detection time of 600ms")
	r.Peer = fmt.Sprintf("10.0.%d.%d", peer/256, peer%256)
	return r
}

func (r *rig) flap(peer, times int) {
	for range times {
		r.Add(flap(peer))
	}
	synctest.Wait()
}

func (r *rig) read() *Selection {
	r.Helper()
	s := &Selection{Wants: func(*Record) bool { return true }}
	labtest.Must(r.T, ReadFiles(r.dir, time.Time{}, func(content []byte) error {
		s.Take(content)
		return nil
	}))
	return s
}

// count returns how many records there are of a peer, or of a kind.
func (r *rig) count(what string) (n int) {
	for _, record := range r.read().Records() {
		if record.GetPeer() == what || record.GetKind() == what {
			n++
		}
	}
	return n
}

func (r *rig) size() (total int64) {
	segments, err := listSegments(r.dir)
	labtest.Must(r.T, err)
	for _, s := range segments {
		total += s.size
	}
	return total
}

func TestAFlappingSessionPushesOutOnlyItsOwnPast(t *testing.T) {
	run(t, func(r *rig) {
		const calm = 8000 // which fill most of the main ring
		for peer := 1; peer <= calm; peer++ {
			r.flap(peer, 1)
		}
		var last *Record
		for range 60 {
			time.Sleep(time.Minute)
			r.flap(0, 500)
			last = flap(0)
			r.Add(last)
			r.Close() // a restart renews no share
			r.open()
		}
		records := r.read().Records()
		others := len(records) - r.count("10.0.0.0")
		if others != calm || !proto.Equal(records[len(records)-1], last) {
			t.Errorf("%d of the others' records are left, and the last is %v", others, records[len(records)-1])
		}
		if total := r.size(); total > size || total < size*7/8 {
			t.Errorf("the journal has %d bytes", total)
		}
	})
}

func TestTheOldestRecordsMakeRoom(t *testing.T) {
	run(t, func(r *rig) {
		const peers = 30000
		for peer := range peers {
			r.Add(flap(peer))
			time.Sleep(time.Duration(peer%500/499) * time.Second)
		}
		records := r.read().Records()
		for i, record := range records {
			if want := flap(peers - len(records) + i).GetPeer(); record.GetPeer() != want {
				t.Fatalf("record %d is of %s, want %s", i, record.GetPeer(), want)
			}
		}
		if total := r.size(); total > size || total < size/2 {
			t.Errorf("the journal has %d bytes", total)
		}
	})
}

func TestDamageCostsOnlyTheRecordThatItIsIn(t *testing.T) {
	var whole []byte
	for peer := range 3 {
		whole = appendFrame(whole, flap(peer))
	}
	frameLen := len(whole) / 3
	expect := func(what string, data []byte) {
		t.Helper()
		s := &Selection{Wants: func(*Record) bool { return true }}
		s.Take(data)
		records := s.Records()
		if len(records) != 2 || records[0].GetPeer() != "10.0.0.0" || records[1].GetPeer() != "10.0.0.2" ||
			s.Damaged == 0 {
			t.Errorf("%s leaves %v", what, records)
		}
	}
	for at := frameLen; at < 2*frameLen; at++ {
		for bit := range 8 {
			data := bytes.Clone(whole)
			data[at] ^= 1 << bit
			expect(fmt.Sprintf("a flipped bit at %d", at), data)
		}
		torn := append(bytes.Clone(whole[:max(at, frameLen+1)]), whole[2*frameLen:]...)
		expect(fmt.Sprintf("a tear at %d", at), torn)
	}
	zeroed := bytes.Clone(whole)
	clear(zeroed[frameLen : 2*frameLen])
	expect("zeros", zeroed)
}

func FuzzFrames(f *testing.F) {
	f.Add(appendFrame(nil, flap(1)), "eth\xff")
	f.Fuzz(func(t *testing.T, junk []byte, text string) {
		r := NewAction(time.Now(), text, "add", text, text)
		r.Interface = text
		var last *Record
		for last = range frames(appendFrame(junk, r)) {
			continue
		}
		if !proto.Equal(last, r) {
			t.Errorf("the last is %v, want %v", last, r)
		}
	})
}

func TestTheLargestRecordFitsAFrame(t *testing.T) {
	long := strings.Repeat("é", 9000)
	r := NewAction(time.Now(), long, "set", long, strings.Split(strings.Repeat(long+",", 2*MaxItems), ",")...)
	s := &Selection{Wants: func(*Record) bool { return true }}
	s.Take(appendFrame(nil, r))
	if len(s.Records()) != 1 || len(s.Records()[0].GetItems()) != MaxItems {
		t.Errorf("%d records were read", len(s.Records()))
	}
}

func TestRecordsWaitForADiskThatFails(t *testing.T) {
	run(t, func(r *rig) {
		synctest.Wait()
		labtest.Must(t, os.WriteFile(r.dir, nil, 0o600)) // in the directory's place
		r.flap(1, 1)
		if r.Problem() == nil {
			t.Error("there is no problem")
		}
		r.flap(0, maxBacklog/50)
		labtest.Must(t, os.Remove(r.dir))
		time.Sleep(2 * retryPause)
		if r.Problem() != nil || r.count("10.0.0.1") != 1 || r.count(KindGap) != 1 {
			t.Errorf("the problem is %v, and %d records tell of a gap", r.Problem(), r.count(KindGap))
		}
	})
}

// A FIFO stands in for a disk that hangs, so this test is on the real clock.
func TestADiskThatHangsHoldsUpNobody(t *testing.T) {
	r := &rig{T: t, dir: t.TempDir()}
	fifo := filepath.Join(r.dir, segment{ring: mainRing, number: 1}.name())
	labtest.Must(t, unix.Mkfifo(fifo, 0o600))
	r.open()
	for peer := range 1000 {
		r.Add(flap(peer))
	}
	labtest.Eventually(t, "the writer to hang", func() bool { return r.writingSince.Load() != nil })
	r.Close()
	select {
	case <-r.closed:
		t.Error("the writer did not hang")
	default:
	}
	content, err := os.ReadFile(fifo)
	if err != nil || len(content) == 0 {
		t.Errorf("the writer did not go on: %v", err)
	}
}

func TestTheNextAgentRecordsACrash(t *testing.T) {
	run(t, func(r *rig) {
		r.flap(1, 1)
		r.Close()
		r.open()
		r.flap(1, 1)
		if r.count(KindCrash) != 0 {
			t.Error("an orderly stop is taken for a crash")
		}
		crashed := r.Journal
		defer crashed.Close()
		r.open()
		synctest.Wait()
		if r.count(KindCrash) != 1 {
			t.Error("the crash is not recorded")
		}
	})
}

func TestItGoesOnWhenItsFilesAreRemoved(t *testing.T) {
	run(t, func(r *rig) {
		r.flap(1, 1)
		labtest.Must(t, os.RemoveAll(r.dir))
		r.flap(2, 1)
		if r.count("10.0.0.2") != 1 {
			t.Error("the record is lost")
		}
	})
}

func TestVersion1IsRead(t *testing.T) {
	r := &rig{T: t, dir: "testdata"}
	selection := r.read()
	want := &Record{
		Time: 1798143442602841999, Kind: "state", Reason: "why", Peer: "fe80::2", Local: "fe80::1", Interface: "bond0",
		Member: "eth1", Vrf: "red", Multihop: true, Name: "isp", From: "up", To: "down",
		Failure: &Failure{PeerGaveUpFirst: true, Dropped: "bad-ttl", Lost: 7, PausedUs: 9},
		Event:   "drain", Items: []string{"a", "b"}, Who: "root",
	}
	if got := selection.Records(); len(got) != 1 || !proto.Equal(got[0], want) {
		t.Errorf("got %v", got)
	}
}

func TestAFailureKeepsItsEndWhenItsShareRunsOut(t *testing.T) {
	for padding := range 200 {
		var s shares
		down := flap(1)
		down.Failure = &Failure{}
		for range 100 {
			failure := s.charge(down, 100+padding, size, time.Time{}.Add(48*time.Hour))
			recovery := s.charge(flap(1), 100, size, time.Time{}.Add(48*time.Hour))
			if failure != recovery {
				t.Fatalf("a failure is in the %s ring, and its end in the %s ring", failure, recovery)
			}
		}
	}
}

func TestAClockThatGoesBackHidesNoRecord(t *testing.T) {
	run(t, func(r *rig) {
		r.flap(1, 1)
		written := time.Date(2200, 1, 1, 0, 0, 0, 0, time.UTC)
		labtest.Must(t, os.Chtimes(filepath.Join(r.dir, segment{ring: mainRing, number: 1}.name()), written, written))
		r.flap(1, 1)
		files := 0
		labtest.Must(t, ReadFiles(r.dir, written, func([]byte) error {
			files++
			return nil
		}))
		if files != 1 {
			t.Error("the file is passed over")
		}
	})
}
