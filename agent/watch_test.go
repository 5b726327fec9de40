package agent

import (
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestAWatchedFileIsTakenOnceItRests(t *testing.T) {
	labtest.Bubble(t, func(t *testing.T) {
		file := filepath.Join(t.TempDir(), "config.yaml")
		write := func(text string) { labtest.Must(t, os.WriteFile(file, []byte(text), 0o600)) }
		var reloads atomic.Int32
		expect := func(when string, after time.Duration, want int32) {
			t.Helper()
			time.Sleep(after)
			if got := reloads.Swap(0); got != want {
				t.Errorf("%s there are %d reloads", when, got)
			}
		}
		write("a")
		loaded := versionOf(file)
		write("ab")
		go watchFile(t.Context(), file, loaded, func() { reloads.Add(1) })
		expect("after a change during the start", time.Minute+lookInterval/2, 1)

		for _, text := range []string{"", "a", "abc"} {
			write(text)
			expect("while it is being written", lookInterval, 0)
		}
		expect("once it rests", time.Minute, 1)

		write("")
		expect("while it is empty", time.Minute, 0)
		labtest.Must(t, os.Rename(file, file+".old"))
		expect("while it is missing", time.Minute, 0)
		write("abd")
		expect("once it is replaced", time.Minute, 1)
	})
}
