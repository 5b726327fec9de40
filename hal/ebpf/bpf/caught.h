/* Receiving a packet that got past the receive program, and that the agent caught
 * at its sockets. See ../safetynet.go.
 */
#pragma once

#include "receive.h"

struct caught {
	__u8 ethernet[16]; /* the kernel takes the input for a frame; all zeros is one of no protocol */
	struct path_key key;
	union message message;
	__u64 time, alive_at; /* as inhouse.Caught */
	__u32 vrf;
	__u16 length; /* of the UDP payload */
	__u8 ttl;
	__u8 pad;
};

/* Returns the discriminator of the packet's session, in host order, or zero. */
static __always_inline __u32 receive_caught(struct __sk_buff *skb)
{
	struct caught in;

	if (bpf_skb_load_bytes(skb, 0, &in, sizeof(in)))
		return 0;
	struct session *s = find_session(&in.key, &in.message.control, &in.vrf);
	if (!s)
		return 0;

	struct datagram d = {.udp_len = sizeof(struct udphdr) + in.length, .ttl = in.ttl};
	enum discard reason = validate(s, &d, &in.message, in.alive_at);
	bool overtaken = in.time < s->last_rx; /* by a packet that says what is true now */

	if (reason != ACCEPTED) {
		discard(s, reason, in.alive_at);
	} else {
		s->watch_from = MAX(s->watch_from, in.alive_at);
		if (overtaken)
			s->suspected = 0;
		else
			accept(s, &in.message.control, in.time);
	}
	return bpf_ntohl(s->program.packet.my_discriminator);
}
