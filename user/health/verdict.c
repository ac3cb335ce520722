// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <time.h>

#include "agent_reply.h"
#include "sys/system.h"
#include "verdict.h"

static void log_backend(const struct verdict *verdict, const char *what, const char *detail)
{
	const struct checked_service *service = verdict->service;
	struct text which = text(" (check %u, %s)", service->position + 1U,
				 setting_text(check_settings, &service->check).s);

	log_line("service %s: backend %s %s%s%s",
		 titled(service_key_text(&verdict->key), verdict->names.service).s,
		 titled(endpoint_text(&verdict->backend), verdict->names.backend).s, what, detail,
		 service->count > 1 ? which.s : "");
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
		if (health->cut_off && blame == BLAME_BACKEND)
			log_backend(verdict, "is now held to be at fault: ", why);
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

static enum outcome follow_agent(struct verdict *verdict, struct result *result)
{
	struct backend_health *health = &verdict->health, said = *health;
	const char *line = result->why.s;

	if (result->outcome == FAILED) {
		explain_once(verdict, "stays as it is, since its agent gave no reply: ", line);
		result->cause = health->failing ? health->cause : result->cause;
		return FAILED;
	}
	/* An agent that never said "down" has no reason to say "up". */
	if (said.unproven || said.cut_off)
		said.failing = said.unproven = said.cut_off = false;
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
	health->answered_checks = true;
	result->cause.kind = CAUSE_AGENT;
	return said.failing ? FAILED : PASSED;
}

static enum blame find_blame(struct verdict *verdict, struct result *result)
{
	struct checked_service *service = verdict->service;
	struct miss miss = { service->check.timeout, result->has_connected,
			     service->has_connections };
	enum blame blame;

	if (!result->unanswered) {
		contact_answered(&verdict->contact, &verdict->backend.addr,
				 result->outcome == PASSED, &service->witnesses);
		return BLAME_BACKEND;
	}
	blame = contact_missed(&verdict->contact, &verdict->backend.addr, &miss,
			       &service->witnesses);
	if (verdict->contact.fault.s[0]) {
		result->why = verdict->contact.fault;
		result->cause = (struct cause){ CAUSE_WAY };
	}
	return blame;
}

static enum outcome judge(struct verdict *verdict, struct result *result)
{
	enum blame blame = find_blame(verdict, result);
	enum outcome outcome = result->outcome;

	if (verdict->health.unproven)
		judge_unproven(verdict, result);
	else if (outcome == PASSED)
		judge_pass(verdict);
	else
		outcome = judge_failure(verdict, blame, result->why.s);
	if (result->outcome == FAILED && blame == BLAME_BACKEND)
		verdict->health.answered_checks = !result->unanswered;
	return outcome;
}

/*
 * Each new cause costs a change in the maps, and a dead host times out and is unreachable by turns.
 * So one error does not replace another while the backend is treated alike.
 */
static void note_cause(struct backend_health *health, const struct backend_health *before,
		       struct cause cause)
{
	bool is_news = !before->since || health->failing != before->failing;

	if (!health->failing && !health->cut_off) {
		health->cause = (struct cause){};
		health->since = health->answered_checks = 0;
		return;
	}
	if (is_news)
		health->since = time(NULL);
	if (cause.kind &&
	    (is_news || cause.kind != CAUSE_ERROR || health->cause.kind != CAUSE_ERROR ||
	     health->answered_checks != before->answered_checks))
		health->cause = cause;
}

/* The backend stays as it is, but nobody must take that for a pass. */
static void note_undecided(struct verdict *verdict)
{
	struct backend_health *health = &verdict->health;

	if (++verdict->undecided < verdict->service->check.fall)
		return;
	health->cause = (struct cause){ CAUSE_NOT_RUN };
	health->since = health->since ?: time(NULL);
}

enum outcome verdict_update(struct verdict *verdict, struct result *result)
{
	struct backend_health before = verdict->health;
	enum outcome outcome;

	if (result->outcome == UNDECIDED) {
		note_undecided(verdict);
		return UNDECIDED;
	}
	verdict->undecided = 0;
	if (verdict->service->check.type == CHECK_AGENT)
		outcome = follow_agent(verdict, result);
	else
		outcome = judge(verdict, result);
	note_cause(&verdict->health, &before, result->cause);
	return outcome;
}
