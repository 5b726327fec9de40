/* MD5 (RFC 1321) and SHA-1 (RFC 3174) of a message. With its padding it is one block. */
#pragma once

#include "layout.h"

#define DIGEST_AT 32
#define MD5_LEN 16
#define SHA1_LEN 20

/* MD5 reads its words with the low byte first. */
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define little_endian(word) (word)
#else
#define little_endian(word) __builtin_bswap32(word)
#endif

static __always_inline __u32 rotate(__u32 x, int n)
{
	return x << n | x >> (32 - n);
}

/* Keeps the compiler from holding words in registers that it would only have to spill. */
#define keep_in_memory(words) asm volatile("" : : "r"(words) : "memory")

/* Returns word i of a block past a message of so many words: a marker, zeros, and at one place
 * the length in bits.
 */
static __always_inline __u32 padding(int i, int words, __u32 marker, int length_at)
{
	if (i == words)
		return marker;
	return i == length_at ? words * 32 : 0;
}

static __always_inline __u32 md5_mix(int round, __u32 b, __u32 c, __u32 d)
{
	switch (round) {
	case 0:
		return d ^ (b & (c ^ d));
	case 1:
		return c ^ (d & (b ^ c));
	case 2:
		return b ^ c ^ d;
	default:
		return c ^ (b | ~d);
	}
}

/* With the round's constant. */
static __always_inline __u32 sha1_mix(int round, __u32 b, __u32 c, __u32 d)
{
	switch (round) {
	case 0:
		return (d ^ (b & (c ^ d))) + 0x5a827999;
	case 1:
		return (b ^ c ^ d) + 0x6ed9eba1;
	case 2:
		return ((b & c) | (d & (b | c))) + 0x8f1bbcdc;
	default:
		return (b ^ c ^ d) + 0xca62c1d6;
	}
}

/* These two put the digest of m in the place of the key that it has there. */

__noinline int md5_in_place(union message *m)
{
	const __u32 sines[64] = {
		0xd76aa478, 0xe8c7b756, 0x242070db, 0xc1bdceee, 0xf57c0faf, 0x4787c62a, 0xa8304613, 0xfd469501,
		0x698098d8, 0x8b44f7af, 0xffff5bb1, 0x895cd7be, 0x6b901122, 0xfd987193, 0xa679438e, 0x49b40821,
		0xf61e2562, 0xc040b340, 0x265e5a51, 0xe9b6c7aa, 0xd62f105d, 0x02441453, 0xd8a1e681, 0xe7d3fbc8,
		0x21e1cde6, 0xc33707d6, 0xf4d50d87, 0x455a14ed, 0xa9e3e905, 0xfcefa3f8, 0x676f02d9, 0x8d2a4c8a,
		0xfffa3942, 0x8771f681, 0x6d9d6122, 0xfde5380c, 0xa4beea44, 0x4bdecfa9, 0xf6bb4b60, 0xbebfbc70,
		0x289b7ec6, 0xeaa127fa, 0xd4ef3085, 0x04881d05, 0xd9d4d039, 0xe6db99e5, 0x1fa27cf8, 0xc4ac5665,
		0xf4292244, 0x432aff97, 0xab9423a7, 0xfc93a039, 0x655b59c3, 0x8f0ccc92, 0xffeff47d, 0x85845dd1,
		0x6fa87e4f, 0xfe2ce6e0, 0xa3014314, 0x4e0811a1, 0xf7537e82, 0xbd3af235, 0x2ad7d2bb, 0xeb86d391,
	};
	const int shifts[4][4] = {{7, 12, 17, 22}, {5, 9, 14, 20}, {4, 11, 16, 23}, {6, 10, 15, 21}};
	const int first_word[4] = {0, 1, 5, 0}, word_step[4] = {1, 5, 3, 7};
	const __u32 start[4] = {0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476};
	const int words = (DIGEST_AT + MD5_LEN) / 4;
	__u32 a = start[0], b = start[1], c = start[2], d = start[3];

	if (!m)
		return 0;
#pragma unroll
	for (int t = 0; t < 64; t++) {
		__u32 mixed = md5_mix(t / 16, b, c, d);
		int i = (first_word[t / 16] + word_step[t / 16] * t) % 16;
		__u32 word = i < words ? little_endian(m->words32[i]) : padding(i, words, 0x80, 14);
		__u32 next = b + rotate(a + mixed + sines[t] + word, shifts[t / 16][t % 4]);

		a = d;
		d = c;
		c = b;
		b = next;
		keep_in_memory(m);
	}
	m->digest[0] = little_endian(start[0] + a);
	m->digest[1] = little_endian(start[1] + b);
	m->digest[2] = little_endian(start[2] + c);
	m->digest[3] = little_endian(start[3] + d);
	return 0;
}

__noinline int sha1_in_place(union message *m)
{
	const __u32 start[5] = {0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476, 0xc3d2e1f0};
	const int words = (DIGEST_AT + SHA1_LEN) / 4;
	__u32 a = start[0], b = start[1], c = start[2], d = start[3], e = start[4];
	__u32 schedule[16];

	if (!m)
		return 0;
#pragma unroll
	for (int t = 0; t < 80; t++) {
		__u32 word;

		if (t < 16)
			word = t < words ? bpf_ntohl(m->words32[t]) : padding(t, words, 0x80000000, 15);
		else
			word = rotate(schedule[(t - 3) % 16] ^ schedule[(t - 8) % 16] ^ schedule[(t - 14) % 16] ^
				      schedule[t % 16], 1);
		schedule[t % 16] = word;
		__u32 mixed = sha1_mix(t / 20, b, c, d);
		__u32 next = rotate(a, 5) + mixed + e + word;

		e = d;
		d = c;
		c = rotate(b, 30);
		b = a;
		a = next;
		keep_in_memory(schedule);
	}
	m->digest[0] = bpf_htonl(start[0] + a);
	m->digest[1] = bpf_htonl(start[1] + b);
	m->digest[2] = bpf_htonl(start[2] + c);
	m->digest[3] = bpf_htonl(start[3] + d);
	m->digest[4] = bpf_htonl(start[4] + e);

	/* The key could be worked out from the schedule. */
	__builtin_memset(schedule, 0, sizeof(schedule));
	keep_in_memory(schedule);
	return 0;
}
