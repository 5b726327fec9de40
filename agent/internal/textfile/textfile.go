// Package textfile reads text files as people save them, and is the one place
// that knows about encodings and line endings. It has no state.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// MaxSize is the size of the largest file that is read.
const MaxSize = 32 << 20

// Read returns the bytes of a file, which may be a pipe.
func Read(name string) ([]byte, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return ReadAll(name, f)
}

// ReadAll is Read for a file that is open.
func ReadAll(name string, r io.Reader) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, MaxSize+1))
	if err == nil && len(data) > MaxSize {
		err = fmt.Errorf("%s is larger than the limit of %d MiB", name, MaxSize>>20)
	}
	return data, err
}

// Decode returns data as UTF-8 with LF line endings and no byte-order mark. What
// is neither UTF-8, UTF-16 nor UTF-32 is taken for Windows-1252.
func Decode(data []byte) ([]byte, error) {
	if from := detect(data); from != nil {
		var err error
		data, err = from.NewDecoder().Bytes(data)
		if err != nil {
			return nil, errors.New("the file is not text in any known encoding")
		}
	}
	data = bytes.TrimRight(bytes.TrimLeft(data, "\ufeff"), "\x1a") // DOS marks the end of a file
	if !bytes.Contains(data, []byte("\n")) {
		return bytes.ReplaceAll(data, []byte("\r"), []byte("\n")), nil
	}
	return bytes.ReplaceAll(bytes.ReplaceAll(data, []byte("\r\r\n"), []byte("\n")), []byte("\r\n"), []byte("\n")), nil
}

func detect(data []byte) encoding.Encoding {
	starts := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	// Without a mark, UTF-16 shows by the zero half of each ASCII character.
	var zeros [2]int
	head := data[:min(len(data), 512)]
	for i, b := range head {
		if b == 0 {
			zeros[i%2]++
		}
	}
	switch {
	case starts("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe"), !starts("\xfe\xff") && zeros[1] > len(head)/4:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case starts("\xfe\xff"), zeros[0] > len(head)/4:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case !utf8.Valid(data):
		return charmap.Windows1252
	}
	return nil
}
