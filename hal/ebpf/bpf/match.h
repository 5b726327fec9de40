/* Finding the session of a packet (RFC 5880 §6.3). */
#pragma once

#include "datagram.h"
#include "failure.h"

/* Compares the local address and the port. The peer's address may change. */
static __always_inline bool same_destination(const struct path_key *a, const struct path_key *b)
{
	const __u64 *x = (const __u64 *)a, *y = (const __u64 *)b;

	return x[2] == y[2] && x[3] == y[3] && a->port == b->port && a->ipv6 == b->ipv6;
}

static __always_inline struct session *session_in(__u32 slot, const struct path_key *path)
{
	struct session *s = session_at(slot);

	if (!s || s->farewells)
		return NULL;
	return same_destination(&s->program.key, path) ? s : NULL;
}

static __always_inline struct session *session_by_path(const struct path_key *path)
{
	__u32 *slot = look_up(&bfd_by_path, path);
	struct session *s = slot ? session_in(*slot, path) : NULL;

	return s && s->program.key.scope == path->scope ? s : NULL;
}

static __always_inline struct session *session_by_id(const __be32 *id, const struct path_key *path)
{
	struct hints *hints = element(&bfd_hints, 0);

	if (!hints)
		return NULL;
	__u32 *hint = &hints->slots[bpf_ntohl(*id) % (sizeof(hints->slots) / sizeof(hints->slots[0]))];
	struct session *s = session_in(*hint, path);
	if (s && s->program.packet.my_discriminator == *id)
		return s;
	__u32 *slot = look_up(&bfd_by_id, id);
	if (!slot)
		return NULL;
	*hint = *slot;
	return session_in(*slot, path);
}

/* Reports whether a packet that names a session arrived where it counts: anywhere in
 * the session's VRF, but for micro-BFD on its own member. The scope of a multihop
 * key is the VRF already. Unless vrf is given, it is that of the packet's interface.
 */
static __always_inline bool in_scope(const struct session *s, const struct path_key *path, const __u32 *vrf)
{
	if (s->program.key.scope == path->scope)
		return true;
	if (path->port != PORT_SINGLE_HOP)
		return false;
	__u32 packets_vrf = vrf ? *vrf : vrf_of(path->scope);
	__u32 sessions_vrf = vrf_of(s->program.key.scope) & ~PORT_FLAG;
	return packets_vrf == sessions_vrf;
}

/* On a point-to-point link any source address will do to start a session (RFC 5881 §6).
 * One there is also indexed without its peer.
 */
static __always_inline struct session *session_by_link(const struct path_key *path)
{
	struct path_key any_source = *path;

	__builtin_memset(any_source.peer, 0, sizeof(any_source.peer));
	struct session *s = session_by_path(&any_source);
	return s && state_of(&s->program.packet) != UP ? s : NULL;
}

/* Returns the session that a packet names, or else the one on whose path it came. */
static __always_inline struct session *find_session(const struct path_key *path, const union control *c,
						    const __u32 *vrf)
{
	struct session *s = c->your_discriminator ? session_by_id(&c->your_discriminator, path) : NULL;

	if (s && in_scope(s, path, vrf))
		return s;
	s = session_by_path(path);
	if (s || c->your_discriminator)
		return s;
	return session_by_link(path);
}
