package wire

import (
	"crypto/md5"
	"crypto/rand"
	"crypto/sha1"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
)

// AuthType is an authentication type, numbered as on the wire.
type AuthType uint8

// The types of RFC 5880 §4.1.
const (
	NoAuth AuthType = iota
	SimplePassword
	KeyedMD5
	MeticulousKeyedMD5
	KeyedSHA1
	MeticulousKeyedSHA1
)

func (t AuthType) String() string {
	return nameOf(uint8(t), "none", "simple", "keyed-md5", "meticulous-keyed-md5",
		"keyed-sha1", "meticulous-keyed-sha1")
}

// keyLen is the longest secret, and for the keyed types the digest's length.
func (t AuthType) keyLen() int {
	if t >= KeyedSHA1 {
		return sha1.Size
	}
	return md5.Size
}

// A Secret is a password or key. It never prints.
type Secret string

// Format hides the secret from every fmt verb.
func (Secret) Format(f fmt.State, _ rune) { _, _ = f.Write([]byte("[secret]")) }

// MarshalText hides the secret from encoders and structured logs.
func (Secret) MarshalText() ([]byte, error) { return []byte("[secret]"), nil }

// A Key is a secret with the ID that names it on the wire.
type Key struct {
	ID     uint8
	Secret Secret
}

// Auth says how a session is authenticated. The first key signs, and every key
// is accepted. The zero Auth means no authentication.
type Auth struct {
	Type AuthType
	Keys []Key
}

// Equal reports whether a and b have the same type and keys.
func (a Auth) Equal(b Auth) bool { return a.Type == b.Type && slices.Equal(a.Keys, b.Keys) }

// Validate reports why a cannot be used. The other functions that take an Auth
// need a valid one.
func (a Auth) Validate() error {
	switch {
	case a.Type > MeticulousKeyedSHA1:
		return fmt.Errorf("authentication type %d is not defined", a.Type)
	case a.Type == NoAuth && len(a.Keys) > 0:
		return errors.New("a secret needs an authentication type")
	case a.Type != NoAuth && len(a.Keys) == 0:
		return fmt.Errorf("%v authentication needs a secret", a.Type)
	}
	for i, key := range a.Keys {
		if n := len(key.Secret); n == 0 || n > a.Type.keyLen() {
			return fmt.Errorf("the secret of key %d has %d bytes; %v takes 1 to %d", key.ID, n, a.Type, a.Type.keyLen())
		}
		if slices.ContainsFunc(a.Keys[:i], func(k Key) bool { return k.ID == key.ID }) {
			return fmt.Errorf("key ID %d is used twice", key.ID)
		}
	}
	return nil
}

// PacketLen returns the length of a packet that is signed with a.
func (a Auth) PacketLen() int {
	switch a.Type {
	case NoAuth:
		return PacketLen
	case SimplePassword:
		return passwordAt + len(a.Keys[0].Secret)
	default:
		return digestAt + a.Type.keyLen()
	}
}

// Offsets into an authenticated packet (RFC 5880 §4.2 to §4.4).
const (
	authTypeAt = PacketLen
	authLenAt  = PacketLen + 1
	keyIDAt    = PacketLen + 2
	passwordAt = PacketLen + 3
	sequenceAt = PacketLen + 4
	digestAt   = PacketLen + 8
)

// DecodeAuth returns the authentication type and key ID that a payload claims,
// without judging them.
func DecodeAuth(payload []byte) (t AuthType, keyID uint8) {
	if len(payload) <= keyIDAt || !Flags(payload[1]).Has(Authenticated) {
		return NoAuth, 0
	}
	return AuthType(payload[authTypeAt]), payload[keyIDAt]
}

// An Authenticator holds one session's sequence numbers (RFC 5880 §6.8.1). The
// zero value is ready, and belongs to one goroutine.
type Authenticator struct {
	xmitSeq, rcvSeq  uint32
	seeded, seqKnown bool
}

// Append appends p to b, with the authentication section that auth calls for.
// Every keyed packet takes the next sequence number, meticulous or not.
func (s *Authenticator) Append(b []byte, p Packet, auth Auth) []byte {
	if auth.Type == NoAuth {
		return p.Append(b)
	}
	start := len(b)
	key := auth.Keys[0]
	length := auth.PacketLen()
	p.Flags |= Authenticated
	b = append(p.Append(b), byte(auth.Type), byte(length-PacketLen), key.ID)
	b[start+3] = byte(length)
	if auth.Type == SimplePassword {
		return append(b, key.Secret...)
	}
	if !s.seeded {
		var seed [4]byte
		_, _ = rand.Read(seed[:]) // never fails
		s.xmitSeq = binary.BigEndian.Uint32(seed[:])
		s.seeded = true
	}
	b = binary.BigEndian.AppendUint32(append(b, 0), s.xmitSeq)
	s.xmitSeq++
	sum := digest(auth.Type, b[start:], key.Secret)
	return append(b, sum[:auth.Type.keyLen()]...)
}

// Verify applies RFC 5880 §6.7 to a payload that Parse accepted. Only an
// authentic packet moves the sequence window.
func (s *Authenticator) Verify(payload []byte, auth Auth) Discard {
	signed := Flags(payload[1]).Has(Authenticated)
	if !signed && auth.Type == NoAuth {
		return Accepted
	}
	if !signed || auth.Type == NoAuth || AuthType(payload[authTypeAt]) != auth.Type {
		return AuthMismatch
	}
	packet := payload[:payload[3]]
	if len(packet) <= passwordAt || int(packet[authLenAt]) != len(packet)-PacketLen {
		return AuthFailed
	}
	i := slices.IndexFunc(auth.Keys, func(k Key) bool { return k.ID == packet[keyIDAt] })
	if i < 0 {
		return AuthUnknownKey
	}
	secret := auth.Keys[i].Secret
	if auth.Type == SimplePassword {
		if subtle.ConstantTimeCompare(packet[passwordAt:], []byte(secret)) != 1 {
			return AuthFailed
		}
		return Accepted
	}
	if len(packet) != auth.PacketLen() {
		return AuthFailed
	}
	seq := binary.BigEndian.Uint32(packet[sequenceAt:])
	meticulous := auth.Type == MeticulousKeyedMD5 || auth.Type == MeticulousKeyedSHA1
	ahead := seq - s.rcvSeq
	if s.seqKnown && (ahead > SequenceWindow(packet[2]) || meticulous && ahead == 0) {
		return AuthReplay
	}
	sum := digest(auth.Type, packet, secret)
	if subtle.ConstantTimeCompare(packet[digestAt:], sum[:auth.Type.keyLen()]) != 1 {
		return AuthFailed
	}
	s.rcvSeq = seq
	s.seqKnown = true
	return Accepted
}

// Resynchronize accepts any sequence number next. Call it once nothing has been
// accepted for SequenceMemory.
func (s *Authenticator) Resynchronize() { s.seqKnown = false }

// digest hashes the start of packet with the padded secret in the digest's place.
func digest(t AuthType, packet []byte, secret Secret) (sum [sha1.Size]byte) {
	var text [digestAt + sha1.Size]byte
	copy(text[:digestAt], packet)
	copy(text[digestAt:], secret)
	if t >= KeyedSHA1 {
		return sha1.Sum(text[:])
	}
	short := md5.Sum(text[:digestAt+md5.Size])
	copy(sum[:], short[:])
	return sum
}
