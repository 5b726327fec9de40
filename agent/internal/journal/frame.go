package journal

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"iter"

	"google.golang.org/protobuf/proto"
)

// A frame is a marker, the length of a Record in two bytes, its CRC-32 in four, and the Record. A reader that
// meets anything else looks for the next marker, which no text can hold, since it is not UTF-8.
const (
	marker    = "\xff\xc1"
	lengthAt  = len(marker)
	sumAt     = lengthAt + 2
	headerLen = sumAt + 4
)

func appendFrame(b []byte, r *Record) []byte {
	r.makeFit()
	start := len(b)
	b = append(b, marker...)
	b = append(b, make([]byte, headerLen-lengthAt)...)
	b, _ = proto.MarshalOptions{}.MarshalAppend(b, r) // it fails only for text that is not UTF-8
	frame := b[start:]
	binary.BigEndian.PutUint16(frame[lengthAt:], uint16(len(frame)-headerLen))
	binary.BigEndian.PutUint32(frame[sumAt:], crc32.ChecksumIEEE(frame[headerLen:]))
	return b
}

// frames yields each record in data with its frame, and nil with each stretch that is damaged.
func frames(data []byte) iter.Seq2[*Record, []byte] {
	return func(yield func(*Record, []byte) bool) {
		for len(data) > 0 {
			record := &Record{}
			length := decodeFrame(data, record)
			if length == 0 {
				record = nil
				length = toNextMarker(data)
			}
			if !yield(record, data[:length]) {
				return
			}
			data = data[length:]
		}
	}
}

// decodeFrame returns the length of the frame at the start of data, or zero if there is no sound one.
func decodeFrame(data []byte, r *Record) (length int) {
	if len(data) < headerLen || string(data[:lengthAt]) != marker {
		return 0
	}
	length = headerLen + int(binary.BigEndian.Uint16(data[lengthAt:]))
	if length == headerLen || length > len(data) {
		return 0
	}
	payload := data[headerLen:length]
	if crc32.ChecksumIEEE(payload) != binary.BigEndian.Uint32(data[sumAt:]) {
		return 0
	}
	if err := proto.Unmarshal(payload, r); err != nil {
		return 0
	}
	return length
}

func toNextMarker(data []byte) int {
	at := bytes.Index(data[1:], []byte(marker))
	if at < 0 {
		return len(data)
	}
	return 1 + at
}
