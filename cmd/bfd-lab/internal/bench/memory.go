package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	bpf "github.com/cilium/ebpf"
)

// The measures of memory.

// restTime is how long the agent takes to return memory once it is at rest.
const restTime = 5 * time.Second

func (b *bench) memory() error {
	w := sessions(1000, 200)
	row := b.row("Memory at "+w.String()+", with the maps", "≤ 30 MB")
	return b.each(everyone, w, func(t *trial) error {
		if t.isOurs() {
			time.Sleep(restTime)
		}
		total := t.megabytes()
		text := fmt.Sprintf("%.0f MB", total)
		if t.name == ebpf {
			text += fmt.Sprintf(", of which %.1f MB are maps", mapMegabytes(t.process.PID()))
		}
		row.set(t.name, text, t.allUp > 0 && total <= 30)
		return nil
	})
}

func (b *bench) polled() error {
	w := sessions(16000, 200)
	resting := b.row("Resident memory at "+w.String(), "≤ 85 MB and ≤ 115 MB")
	polled := b.row("The same at its peak, while `show sessions --json` is polled", "≤ 120 MB and ≤ 150 MB")
	return b.each(ours, w, func(t *trial) error {
		restingLimit, polledLimit := 85.0, 120.0
		if t.name != ebpf {
			restingLimit, polledLimit = 115, 150 // its sessions are in the process, and not in maps
		}
		pid := t.process.PID()
		time.Sleep(restTime)
		resident := megabytes(pid, "VmRSS:")
		text := fmt.Sprintf("%.0f MB", resident)
		if t.name == ebpf {
			text += fmt.Sprintf(", and %.0f MB of maps", mapMegabytes(pid))
		}
		resting.set(t.name, text, t.allUp > 0 && resident <= restingLimit)

		if err := resetPeak(pid); err != nil {
			return err
		}
		for end := time.Now().Add(b.scaled(5)); time.Now().Before(end); {
			if err := t.agent.Ctl("show", "sessions", "--json").Run(); err != nil {
				return fmt.Errorf("show sessions: %w", err)
			}
		}
		peak := megabytes(pid, "VmHWM:")
		polled.set(t.name, fmt.Sprintf("%.0f MB", peak), t.allUp > 0 && peak <= polledLimit)
		return nil
	})
}

// megabytes returns the speaker's resident memory with that of its maps.
func (t *trial) megabytes() float64 {
	return megabytes(t.process.PID(), "VmRSS:") + mapMegabytes(t.process.PID())
}

func megabytes(pid int, label string) float64 {
	return float64(field(fmt.Sprintf("/proc/%d/status", pid), label)) * 1024 / 1e6
}

// resetPeak has VmHWM start again from the present size.
func resetPeak(pid int) error {
	return os.WriteFile(fmt.Sprintf("/proc/%d/clear_refs", pid), []byte("5"), 0)
}

// mapMegabytes returns the kernel's memory for every BPF map that a process keeps alive,
// be it by a descriptor, through a program or inside another map.
func mapMegabytes(pid int) float64 {
	sizes := mapSizes{}
	files, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", pid))
	for _, file := range files {
		sizes.addMap(bpf.MapID(field(file, "map_id:")))
		sizes.addProgram(bpf.ProgramID(field(file, "prog_id:")))
	}
	total := 0
	for _, size := range sizes {
		total += size
	}
	return float64(total) / 1e6
}

// mapSizes has the bytes of each map. Its methods ignore an ID that names nothing.
type mapSizes map[bpf.MapID]int

func (s mapSizes) addProgram(id bpf.ProgramID) {
	program, err := bpf.NewProgramFromID(id)
	if err != nil {
		return
	}
	defer program.Close()
	info, err := program.Info()
	if err != nil {
		return
	}
	maps, _ := info.MapIDs()
	for _, id := range maps {
		s.addMap(id)
	}
}

func (s mapSizes) addMap(id bpf.MapID) {
	if _, counted := s[id]; counted {
		return
	}
	m, err := bpf.NewMapFromID(id)
	if err != nil {
		return
	}
	defer m.Close()
	s[id] = field(fmt.Sprintf("/proc/self/fdinfo/%d", m.FD()), "memlock:")
	if m.Type() != bpf.ArrayOfMaps && m.Type() != bpf.HashOfMaps && m.Type() != bpf.ProgramArray {
		return
	}
	var key []byte
	var inner uint32
	for entries := m.Iterate(); entries.Next(&key, &inner); {
		if m.Type() == bpf.ProgramArray {
			s.addProgram(bpf.ProgramID(inner))
		} else {
			s.addMap(bpf.MapID(inner))
		}
	}
}
