package software

// This file is what one process leaves for the next: a line of text with the version and
// the boot, and then a stream of gobs. The names of the fields are the format.

import (
	"bufio"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/loss"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

const (
	// savedVersion changes when a field changes its meaning. Fields can be added without that.
	savedVersion = 1
	savedFormat  = "bfd-agent handover, version %d, boot %s\n"
	savedPrefix  = "handover-"
	maxSavedSize = capacity << 10
	// longestWait is the longest detection time that the agent's settings can give a peer.
	longestWait = 255 * time.Minute
)

// savedName matches the name of any namespace's file, and the temporary one that an earlier release wrote.
var savedName = regexp.MustCompile(`^` + savedPrefix + `[0-9]+(\.new)?$`)

// A savedHeader comes before the sessions.
type savedHeader struct {
	Sessions int
	// Suspended is how long the host had been suspended since its boot. Instants leave
	// that time out, and peers do not.
	Suspended time.Duration
}

// A savedSession has no place for a key.
type savedSession struct {
	Until         pace.Instant // when its peer stops waiting
	PeerAwayUntil pace.Instant // how long its peer has asked it to wait
	Silence       pace.Instant // how long it had not heard its peer

	Path                                      hal.Path
	NextHop                                   hal.NextHop
	SourcePort, PadTo                         uint16
	Packet, Fallback, Expect                  wire.Packet
	Interval, FallbackInterval, DetectionTime time.Duration
	Epoch                                     uint32
	PeerDiscriminator                         wire.Discriminator
	MinTTL, DSCP                              uint8
	HostStack                                 bool
	Memo                                      []byte

	Authenticated bool
	Sequence      wire.Sequence
	Route         savedRoute
	Counters      savedCounters
	Failure       *savedFailure // nil unless one is latched
}

// A savedRoute is what was found for a session, and what its peer knows it by.
type savedRoute struct {
	Key                    paths.Key
	Local                  netip.Addr
	Interface              string
	PeerMAC                [6]byte
	Link, Table, FoundLink int
}

type savedCounters struct {
	Sent, Received, Dropped             uint64
	LastSent, LastReceived, LastDropped int64
	LongestSilence                      int64
	LastDiscard                         uint32
	Loss                                loss.Tally
}

type savedFailure struct {
	Kind         hal.EventKind
	Epoch        uint32
	Time         time.Time
	Paused, Late time.Duration
	Evidence     hal.Evidence
	Heard, Says  wire.Packet
}

// A handoverFile is the path of the file for this network namespace.
type handoverFile string

// handoverFileIn names the file after the network namespace, so that the line cards of
// one host can share a directory.
func handoverFileIn(dir string) (handoverFile, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return "", err
	}
	defer unix.Close(fd)
	id, err := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	if err != nil {
		// Before Linux 5.14 there is only the inode, which a later namespace may have again.
		var namespace unix.Stat_t
		err = unix.Stat("/proc/thread-self/ns/net", &namespace)
		id = namespace.Ino
	}
	return handoverFile(filepath.Join(dir, fmt.Sprint(savedPrefix, id))), err
}

func bootID() (string, error) {
	text, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return strings.TrimSpace(string(text)), err
}

// create opens the file, with mode 0600. It needs no temporary name: nobody reads it before this
// process has ended, and what a crash leaves of it is found damaged and ignored.
func (f handoverFile) create() (*os.File, error) {
	if err := os.MkdirAll(filepath.Dir(string(f)), 0o750); err != nil {
		return nil, err
	}
	_ = os.Remove(string(f)) // if that fails, so does the next step
	return os.OpenFile(string(f), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
}

// write fills and closes what create opened. It is not synced to the disk, being
// of no use after a reboot.
func (f handoverFile) write(file *os.File, count int, sessions iter.Seq[savedSession]) error {
	boot, err := bootID()
	if err == nil {
		err = encodeSaved(file, boot, savedHeader{Sessions: count, Suspended: pace.Suspended()}, sessions)
	}
	err = errors.Join(err, file.Close())
	if err != nil {
		_ = os.Remove(string(f))
	}
	return err
}

// take reads the file and removes it, so that it is used once. Without one it returns nothing.
func (f handoverFile) take() ([]savedSession, error) {
	f.removeLitter()
	file, err := os.OpenFile(string(f), os.O_RDONLY|unix.O_NONBLOCK|unix.O_NOFOLLOW, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	defer file.Close()
	if err := os.Remove(string(f)); err != nil {
		return nil, err
	}
	boot, err := bootID()
	if err != nil {
		return nil, err
	}
	return decodeSaved(io.LimitReader(file, maxSavedSize), boot, pace.Suspended())
}

// removeLitter removes the files of namespaces for which no process came.
func (f handoverFile) removeLitter() {
	dir := filepath.Dir(string(f))
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		if !savedName.MatchString(entry.Name()) || path == string(f) {
			continue
		}
		if info, err := entry.Info(); err == nil && time.Since(info.ModTime()) > longestWait {
			_ = os.Remove(path)
		}
	}
}

func encodeSaved(w io.Writer, boot string, header savedHeader, sessions iter.Seq[savedSession]) error {
	buffered := bufio.NewWriterSize(w, 64<<10)
	_, _ = fmt.Fprintf(buffered, savedFormat, savedVersion, boot) // Flush has the error
	encoder := gob.NewEncoder(buffered)
	if err := encoder.Encode(header); err != nil {
		return err
	}
	var saved savedSession // one for all, as a collection would delay the exit
	for saved = range sessions {
		if err := encoder.Encode(&saved); err != nil {
			return err
		}
	}
	return buffered.Flush()
}

func decodeSaved(r io.Reader, boot string, suspended time.Duration) ([]savedSession, error) {
	buffered := bufio.NewReader(r)
	line, _ := buffered.ReadSlice('\n') // anything but a whole line fails the scan
	var version int
	var savedBoot string
	_, err := fmt.Sscanf(string(line), savedFormat, &version, &savedBoot)
	switch {
	case err != nil:
		return nil, errors.New("it is no handover file")
	case version != savedVersion:
		return nil, fmt.Errorf("it has version %d, and this release reads version %d", version, savedVersion)
	case savedBoot != boot:
		return nil, errors.New("it is from before a reboot")
	}
	decoder := gob.NewDecoder(buffered)
	var header savedHeader
	if err := decoder.Decode(&header); err != nil {
		return nil, fmt.Errorf("it is damaged: %w", err)
	}
	if header.Sessions < 0 || header.Sessions > capacity {
		return nil, fmt.Errorf("it has %d sessions, and the limit is %d", header.Sessions, capacity)
	}
	sessions := make([]savedSession, header.Sessions)
	for i := range sessions {
		if err := decoder.Decode(&sessions[i]); err != nil {
			return nil, fmt.Errorf("it is damaged: %w", err)
		}
		sessions[i].Until -= pace.Instant(suspended - header.Suspended)
		sessions[i].PeerAwayUntil -= pace.Instant(suspended - header.Suspended)
	}
	return sessions, nil
}
