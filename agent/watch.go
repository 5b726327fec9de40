package agent

import (
	"context"
	"os"
	"syscall"
	"time"
)

// lookInterval is how often --watch-config looks. It polls, since a ConfigMap's file changes by the
// renaming of a link to a directory, and another's by ways of its own.
const lookInterval = time.Second

// A fileVersion differs once a file was written or replaced. It is zero while there is none.
type fileVersion struct {
	device, inode     uint64
	size              int64
	written, modified syscall.Timespec
}

func versionOf(file string) fileVersion {
	info, err := os.Stat(file)
	if err != nil {
		return fileVersion{}
	}
	stat, _ := info.Sys().(*syscall.Stat_t)
	return fileVersion{stat.Dev, stat.Ino, stat.Size, stat.Mtim, stat.Ctim}
}

// watchFile calls changed for each version after the loaded one, once two looks have found it. So it passes over
// a file that is half written, unless its writer rests for long. An empty one waits for its writer for ever.
func watchFile(ctx context.Context, file string, loaded fileVersion, changed func()) {
	look := time.NewTicker(lookInterval)
	defer look.Stop()
	last := loaded
	for {
		select {
		case <-ctx.Done():
			return
		case <-look.C:
		}
		found := versionOf(file)
		if found == last && found != loaded && found.size > 0 {
			loaded = found
			changed()
		}
		last = found
	}
}

// watchConfig reloads whenever the file has changed, until the agent stops.
func (d *daemon) watchConfig(loaded fileVersion) {
	reload := func() { _, _ = d.reload("--watch-config") } // which logs its outcome
	d.runUntilStop(func(ctx context.Context) { watchFile(ctx, d.Config, loaded, reload) })
}
