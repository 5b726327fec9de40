/* SHA-1 (RFC 3174) of a message that is one block with its padding. */
#pragma once

static __always_inline __u32 rotate(__u32 x, int n)
{
	return x << n | x >> (32 - n);
}

static __always_inline void sha1_block(__u32 w[16], __u32 digest[5])
{
	const __u32 h0 = 0x67452301, h1 = 0xefcdab89, h2 = 0x98badcfe, h3 = 0x10325476, h4 = 0xc3d2e1f0;
	__u32 a = h0, b = h1, c = h2, d = h3, e = h4;

#pragma unroll
	for (int t = 0; t < 80; t++) {
		if (t >= 16)
			w[t & 15] = rotate(w[(t + 13) & 15] ^ w[(t + 8) & 15] ^ w[(t + 2) & 15] ^ w[t & 15], 1);
		__u32 mixed = t < 20   ? ((b & c) | (~b & d)) + 0x5a827999
			      : t < 40 ? (b ^ c ^ d) + 0x6ed9eba1
			      : t < 60 ? ((b & c) | (b & d) | (c & d)) + 0x8f1bbcdc
				       : (b ^ c ^ d) + 0xca62c1d6;
		__u32 next = rotate(a, 5) + mixed + e + w[t & 15];
		e = d;
		d = c;
		c = rotate(b, 30);
		b = a;
		a = next;
		asm volatile("" : : "r"(w) : "memory"); /* or the compiler spills all of w */
	}
	digest[0] = h0 + a;
	digest[1] = h1 + b;
	digest[2] = h2 + c;
	digest[3] = h3 + d;
	digest[4] = h4 + e;
}
