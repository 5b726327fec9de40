package software

import (
	"bytes"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/loss"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

func encodeOne(w io.Writer, boot string, suspended time.Duration, s savedSession) error {
	return encodeSaved(w, boot, savedHeader{Sessions: 1, Suspended: suspended}, slices.Values([]savedSession{s}))
}

// fill gives every field below v a value that is not zero.
func fill(v reflect.Value) {
	switch {
	case v.Type() == reflect.TypeOf(near):
		v.Set(reflect.ValueOf(near))
	case v.Type() == reflect.TypeFor[hal.DSCP]():
		v.Set(reflect.ValueOf(hal.NewDSCP(46)))
	case v.Kind() == reflect.Struct:
		for i := range v.NumField() {
			fill(v.Field(i))
		}
	case v.Kind() == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		fill(v.Index(0))
	case v.Kind() == reflect.Array:
		fill(v.Index(0))
	case v.Kind() == reflect.String:
		v.SetString("text")
	case v.Kind() == reflect.Bool:
		v.SetBool(true)
	case v.CanInt():
		v.SetInt(3)
	default:
		v.SetUint(3)
	}
}

func TestAllButTheKeysIsSaved(t *testing.T) {
	s := &session{program: &program{}}
	fill(reflect.ValueOf(&s.Session).Elem())
	s.Auth.Keys[0].Secret = "sesame"
	var file bytes.Buffer
	if err := encodeOne(&file, "boot", 0, s.save(1)); err != nil {
		t.Fatal(err)
	}
	if strings.Contains(file.String(), "sesame") {
		t.Error("the secret is saved")
	}
	all, err := decodeSaved(&file, "boot", time.Second)
	want := s.Session
	want.Auth = wire.Auth{}
	if err != nil || !reflect.DeepEqual(all[0].program(), want) || !all[0].Authenticated {
		t.Fatalf("got %+v and %v, want %+v", all, err, want)
	}
	if left := time.Duration(all[0].Until - 1); left != handoverWait-time.Second {
		t.Errorf("after a second's suspension the peer waits for %v", left)
	}
}

// firstSaved is what testdata/handover-v1 holds.
func firstSaved() savedSession {
	var saved savedSession
	saved.Failure = &savedFailure{Kind: hal.Expired, Epoch: 4, Time: time.Unix(5, 0).UTC(), Paused: 6}
	fill(reflect.ValueOf(&saved.Failure.Heard).Elem())
	fill(reflect.ValueOf(&saved.Failure.Says).Elem())
	for field, value := range reflect.ValueOf(&saved).Elem().Fields() {
		if field.Name != "Failure" {
			fill(value)
		}
	}
	return saved
}

// A field that is added later reads as zero from this file, and has to be cleared in want.
func TestAFileOfVersion1IsReadWhole(t *testing.T) {
	want := firstSaved()
	want.Silence = 0
	want.Counters.Loss = loss.Tally{}
	stored, err := os.ReadFile("testdata/handover-v1")
	if err != nil {
		t.Fatal(err)
	}
	all, err := decodeSaved(bytes.NewReader(stored), "boot", 0)
	if err != nil || !reflect.DeepEqual(all, []savedSession{want}) {
		t.Errorf("got %+v and %v, want %+v", all, err, want)
	}
}

func TestOnlyOldHandoverFilesAreLitter(t *testing.T) {
	const old = longestWait + time.Minute
	for _, c := range []struct {
		name  string
		age   time.Duration
		stays bool
	}{
		{"handover-2", old, false},
		{"handover-2.new", old, false},
		{"handover-2", time.Minute, true},
		{"handover-notes.txt", old, true},
		{"handover-2.yaml", old, true},
	} {
		dir := t.TempDir()
		path := filepath.Join(dir, c.name)
		if err := os.WriteFile(path, nil, 0o600); err != nil {
			t.Fatal(err)
		}
		if err := os.Chtimes(path, time.Time{}, time.Now().Add(-c.age)); err != nil {
			t.Fatal(err)
		}
		handoverFile(filepath.Join(dir, "handover-1")).removeLitter()
		if _, err := os.Stat(path); (err == nil) != c.stays {
			t.Errorf("%+v: afterwards its status is %v", c, err)
		}
	}
}

func TestFilesThatAreIgnored(t *testing.T) {
	file, err := handoverFileIn(t.TempDir())
	boot, bootErr := bootID()
	if err != nil || bootErr != nil {
		t.Fatal(err, bootErr)
	}
	encode := func(boot string, until pace.Instant) string {
		var text strings.Builder
		if err := encodeOne(&text, boot, pace.Suspended(), savedSession{Until: until}); err != nil {
			t.Fatal(err)
		}
		return text.String()
	}
	good := encode(boot, pace.Now()+pace.Instant(time.Hour))
	for complaint, text := range map[string]string{
		"":                 good,
		"too old":          encode(boot, pace.Now()-pace.Instant(time.Second)),
		"before a reboot":  encode("another", never),
		"has version 2":    strings.Replace(good, "version 1", "version 2", 1),
		"damaged":          good[:len(good)-1],
		"no handover file": "",
	} {
		if err := os.WriteFile(string(file), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		var said strings.Builder
		log := slog.New(slog.NewTextHandler(&said, nil))
		taken := takeSaved(file, log)
		if (len(taken) == 1) != (complaint == "") || !strings.Contains(said.String(), complaint) {
			t.Errorf("%q: it takes %d sessions, and says %q", complaint, len(taken), said.String())
		}
		if again := takeSaved(file, log); len(again) != 0 {
			t.Errorf("%q: the file is used twice", complaint)
		}
	}
}
