// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "agent_reply.h"
#include "sys/system.h"
#include "verdict.h"

static void log_backend(const struct verdict *verdict, const char *what, const char *detail)
{
	log_line("service %s: backend %s %s%s", service_key_text(&verdict->key).s,
		 endpoint_text(&verdict->backend).s, what, detail);
}

static void explain_once(struct verdict *verdict, const char *what, const char *detail)
{
	if (!verdict->explained)
		log_backend(verdict, what, detail);
	verdict->explained = true;
}

/* One pass is enough for a backend that 'initial: down' has held back. */
static void judge_unproven(struct verdict *verdict, const struct result *result)
{
	if (result->outcome == FAILED) {
		explain_once(verdict, "is failing: ", result->why.s);
		return;
	}
	log_backend(verdict, "has passed its first check", "");
	verdict->health.failing = verdict->health.unproven = verdict->health.cut_off = false;
}

static void judge_pass(struct verdict *verdict)
{
	struct backend_health *health = &verdict->health;

	if (health->failing && ++verdict->streak < verdict->service->check.rise)
		return;
	if (health->failing || health->cut_off)
		log_backend(verdict, health->failing ? "has recovered" : "answers again", "");
	health->failing = health->cut_off = false;
	verdict->streak = 0;
}

static enum outcome judge_failure(struct verdict *verdict, enum blame blame, const char *why)
{
	struct backend_health *health = &verdict->health;

	if (health->failing) {
		verdict->streak = 0;
		health->cut_off &= blame != BLAME_BACKEND;
	} else if (++verdict->streak >= verdict->service->check.fall) {
		if (blame == BLAME_PENDING)
			return UNDECIDED;
		if (blame == BLAME_HOST) {
			if (!health->cut_off)
				log_backend(verdict, "is cut off, and keeps its flows: ", why);
			health->cut_off = true;
			return UNDECIDED;
		}
		log_backend(verdict, "is failing: ", why);
		health->failing = true;
		health->cut_off = blame == BLAME_UNCLEAR;
		verdict->streak = 0;
	}
	return FAILED;
}

static enum outcome follow_agent(struct verdict *verdict, const struct result *result)
{
	struct backend_health *health = &verdict->health, said = *health;
	const char *line = result->why.s;

	if (result->outcome == FAILED) {
		explain_once(verdict, "stays as it is, since its agent gave no reply: ", line);
		return FAILED;
	}
	if (said.unproven)
		said.failing = said.unproven = false;
	if (!agent_reply_apply(line, &said)) {
		explain_once(verdict, "stays as it is, since its agent said only ", quoted(line).s);
		return FAILED;
	}
	/*
	 * A percentage may change with each reply, so only its coming to 0 or leaving it is news.
	 */
	if (said.failing != health->failing || said.wish != health->wish ||
	    (said.withheld == 100) != (health->withheld == 100))
		log_backend(verdict, said.failing ? "is failing: its agent says " : "reports ",
			    quoted(line).s);
	verdict->explained = false;
	*health = said;
	return said.failing ? FAILED : PASSED;
}

enum outcome verdict_update(struct verdict *verdict, struct result *result)
{
	enum blame blame = BLAME_BACKEND;

	if (verdict->service->check.type == CHECK_AGENT)
		return follow_agent(verdict, result);
	if (result->unanswered) {
		blame = contact_missed(&verdict->contact, &verdict->backend.addr,
				       verdict->service->check.timeout, verdict->service->heard,
				       &result->why);
		/* A backend on this host answers even while the network is down. */
		if (blame == BLAME_BACKEND && !verdict->contact.way.local &&
		    verdict->service->heard_remote < verdict->contact.first_miss)
			blame = BLAME_UNCLEAR;
	} else {
		verdict->service->heard = now_ms();
		contact_answered(&verdict->contact, &verdict->backend.addr);
		if (!verdict->contact.way.local)
			verdict->service->heard_remote = verdict->service->heard;
	}
	if (verdict->health.unproven)
		judge_unproven(verdict, result);
	else if (result->outcome == PASSED)
		judge_pass(verdict);
	else
		return judge_failure(verdict, blame, result->why.s);
	return result->outcome;
}
