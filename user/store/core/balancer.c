// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "balancer.h"
#include "sys/lock.h"

void balancer_unlock(struct balancer *balancer)
{
	unlock_namespace(&balancer->lock);
}

void balancer_swap(struct balancer *a, struct balancer *b)
{
	struct balancer was_a = *a, was_b = *b;

	*a = was_b;
	*b = was_a;
	a->lock = was_a.lock;
	a->survey = was_a.survey;
	b->lock = was_b.lock;
	b->survey = was_b.survey;
}

uint32_t balancer_flow_salt(const struct balancer *balancer, const struct service_key *key,
			    const union pchlb_addr *vip)
{
	uint32_t salt = pchlb_flow_salt(&key->vip, pchlb_scope(key->proto, key->host_bits),
					balancer->old.state || balancer->state->has_old_salts);

	return vip && key->host_bits ? pchlb_flow_salt_at(salt, vip) : salt;
}

struct interfaces balancer_interfaces(const struct balancer *balancer)
{
	const struct survey *survey = &balancer->survey;
	struct interfaces interfaces = {};

	for_each(link, survey->links.items, survey->links.count) {
		const struct attachment *attachment = survey_find(survey, link, ROLE_BALANCER);

		if (attachment)
			interfaces_add(&interfaces, link->name, attachment->hook);
	}
	return interfaces;
}
