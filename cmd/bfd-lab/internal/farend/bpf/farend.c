/* The benchmark's far end. It answers each IPv4 packet as its peer would, and
 * notes what that peer would take for a failure.
 */
#include <stdbool.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/pkt_cls.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "sha1.h"

#define PEERS 131072

enum { ADMIN_DOWN, DOWN, INIT, UP };
enum { AUTH = 0x04, FINAL = 0x10, POLL = 0x20 };

struct frame {
	struct ethhdr ethernet;
	struct iphdr ip;
	struct udphdr udp;
	__u8 version_diag, state_flags, multiplier, length;
	__be32 mine, yours, min_tx, min_rx, min_echo;
} __attribute__((packed, aligned(2)));

/* The section of RFC 5880 §4.4. */
struct signature {
	__be32 head, sequence, digest[5];
} __attribute__((packed, aligned(2)));

/* Times are on the monotonic clock. */
struct peer {
	__u64 heard_at, answered_at, down_at, longest, packets;
	__u64 detection; /* zero unless the last packet said Up */
	__u32 failures, sequence;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, PEERS);
	__uint(map_flags, BPF_F_MMAPABLE);
	__type(key, __u32);
	__type(value, struct peer);
} peers SEC(".maps");

/* Peers below this number do not answer. */
__u32 cut_below;
/* Their Required Min RX, in microseconds. */
__u32 min_rx;

static __always_inline void note(struct peer *peer, const struct frame *f, __u64 now)
{
	__u8 state = f->state_flags >> 6;
	__u64 silence = now - peer->heard_at;

	if (peer->detection && state == UP && silence > peer->longest)
		peer->longest = silence;
	if (peer->detection && (state == DOWN || silence > peer->detection)) {
		peer->failures++;
		peer->down_at = now;
	}
	peer->detection = state == UP ? 1000ULL * f->multiplier * bpf_ntohl(f->min_tx) : 0;
	peer->heard_at = now;
	peer->packets++;
}

/* Signs with the secret "sesame". */
static __always_inline void sign(struct frame *f, struct signature *s, __u32 sequence)
{
	__u32 block[16] = {[8] = 0x73657361, [9] = 0x6d650000, [13] = 0x80000000, [15] = 52 * 8}, digest[5];

	s->sequence = bpf_htonl(sequence);
	__builtin_memcpy(block, &f->version_diag, 32);
	for (int i = 0; i < 8; i++)
		block[i] = bpf_ntohl(block[i]);
	sha1_block(block, digest);
	for (int i = 0; i < 5; i++)
		s->digest[i] = bpf_htonl(digest[i]);
}

static __always_inline __u32 sum(const void *data, const int len)
{
	__u32 total = 0;

	for (int i = 0; i < len / 2; i++)
		total += ((const __u16 *)data)[i];
	return total;
}

SEC("tc")
int answer(struct __sk_buff *skb)
{
	struct frame *f = (void *)(long)skb->data;
	struct signature *s = (void *)(f + 1);
	void *end = (void *)(long)skb->data_end;

	if (skb->protocol == bpf_htons(ETH_P_ARP))
		return TC_ACT_OK;
	if ((void *)s > end || f->ethernet.h_proto != bpf_htons(ETH_P_IP) || f->ip.protocol != IPPROTO_UDP)
		return TC_ACT_SHOT;
	if (f->udp.dest != bpf_htons(3784) && f->udp.dest != bpf_htons(4784))
		return TC_ACT_SHOT;
	__u32 number = bpf_ntohl(f->ip.daddr) % PEERS;
	struct peer *peer = bpf_map_lookup_elem(&peers, &number);
	if (!peer)
		return TC_ACT_SHOT;
	__u64 now = bpf_ktime_get_ns();
	note(peer, f, now);
	__u8 state = f->state_flags >> 6;
	if (number < cut_below || state == ADMIN_DOWN)
		return TC_ACT_SHOT;
	peer->answered_at = now;

	struct frame in = *f;
	__builtin_memcpy(f->ethernet.h_dest, in.ethernet.h_source, ETH_ALEN);
	__builtin_memcpy(f->ethernet.h_source, in.ethernet.h_dest, ETH_ALEN);
	f->ip.saddr = in.ip.daddr;
	f->ip.daddr = in.ip.saddr;
	f->version_diag = 1 << 5;
	f->state_flags = (state == DOWN ? INIT : UP) << 6 | (in.state_flags & POLL ? FINAL : 0) | (in.state_flags & AUTH);
	f->mine = bpf_htonl(number + 1);
	f->yours = in.mine;
	f->min_rx = bpf_htonl(min_rx);
	f->min_echo = 0;
	f->udp.check = 0;
	__u32 total = 0;
	if (in.state_flags & AUTH) {
		if ((void *)(s + 1) > end)
			return TC_ACT_SHOT;
		sign(f, s, peer->sequence++);
		total = sum(s, sizeof(*s));
	}
	total += sum(&f->ip.saddr, 8 + sizeof(f->udp) + 24) + bpf_htons(IPPROTO_UDP) + f->udp.len;
	total = (total & 0xffff) + (total >> 16);
	f->udp.check = (__u16)~(total + (total >> 16)) ?: 0xffff;
	return bpf_redirect_peer(skb->ifindex, 0);
}

/* A known load: each frame keeps the core for BURN_TIME. See ../burn.go. */
#define BURN_TIME 500000

__u64 burnt;

static long burn_step(__u32 i, __u64 *until)
{
	return bpf_ktime_get_ns() >= *until;
}

SEC("tc")
int burn(struct __sk_buff *skb)
{
	__u64 began = bpf_ktime_get_ns();
	__u64 until = began + BURN_TIME;

	bpf_loop(1 << 20, burn_step, &until, 0);
	__sync_fetch_and_add(&burnt, bpf_ktime_get_ns() - began);
	return TC_ACT_SHOT;
}
