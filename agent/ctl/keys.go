package ctl

import (
	"bufio"
	"io"
)

// A key is what the user asks of top.
type key uint8

const (
	quit key = iota + 1
	lineDown
	lineUp
	pageDown
	pageUp
)

const escape = 0x1b

// keysOf has what a terminal sends for each. The arrows come in two forms.
var keysOf = map[string]key{
	"q": quit, "\x03": quit, "\x04": quit, // Ctrl-C and Ctrl-D
	"j": lineDown, "\x1b[B": lineDown, "\x1bOB": lineDown,
	"k": lineUp, "\x1b[A": lineUp, "\x1bOA": lineUp,
	" ": pageDown, "\x1b[6~": pageDown,
	"b": pageUp, "\x1b[5~": pageUp,
}

// readKeys sends those that it knows, and closes keys at the end of the input.
func readKeys(terminal io.Reader, keys chan<- key) {
	defer close(keys)
	in := bufio.NewReader(terminal)
	var sequence []byte
	for {
		b, err := in.ReadByte()
		if err != nil {
			return
		}
		if len(sequence) == 1 && b != '[' && b != 'O' || b < ' ' {
			sequence = nil // that was the Escape key itself
		}
		sequence = append(sequence, b)
		// A sequence ends with its first letter or tilde after the two bytes that open it.
		if sequence[0] == escape && (len(sequence) < 3 || b < '@') {
			continue
		}
		if pressed := keysOf[string(sequence)]; pressed != 0 {
			keys <- pressed
		}
		sequence = nil
	}
}
