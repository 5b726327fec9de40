package wire

// A Discard is the reason for which a received packet was dropped.
type Discard uint8

// Each reason has its own counter. The numbers are shared with the kernel
// programs and with line cards, so new reasons go at the end.
const (
	Accepted              Discard = iota
	BadVersion                    // not version 1
	BadLength                     // shorter than the minimum, or than its own Length field
	ZeroMultiplier                // Detect Mult is zero
	MultipointSet                 // the M bit is set
	ZeroMyDiscriminator           // My Discriminator is zero
	ZeroYourDiscriminator         // Init or Up without a Your Discriminator
	UnknownDiscriminator          // Your Discriminator names no session on this path
	NoSession                     // no Your Discriminator, and no session has this path
	WrongDiscriminator            // My Discriminator is not the configured remote one
	BadTTL                        // below 255, or below a multihop session's minimum
	BadChecksum                   // IPv4 header or UDP checksum
	AuthMismatch                  // authenticated at one end only, or with another type
	AuthUnknownKey                // no key has this ID
	AuthFailed                    // wrong password, digest or section length
	AuthReplay                    // sequence number outside the window
	SocketDrop                    // dropped by the kernel at a socket: a flood, or a bad checksum
)

func (d Discard) String() string {
	return nameOf(uint8(d), "accepted", "bad-version", "bad-length", "zero-multiplier", "multipoint",
		"zero-my-discriminator", "zero-your-discriminator", "unknown-discriminator", "no-session",
		"wrong-discriminator", "bad-ttl", "bad-checksum", "auth-mismatch", "auth-unknown-key",
		"auth-failed", "auth-replay", "socket-drop")
}

// Discards lists every reason for dropping a packet.
func Discards() []Discard {
	var all []Discard
	for d := BadVersion; d <= SocketDrop; d++ {
		all = append(all, d)
	}
	return all
}
