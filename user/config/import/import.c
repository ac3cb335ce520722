// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* Tells the formats of other balancers apart, and runs the right reader. */
#include "import.h"
#include "ipvs.h"
#include "keepalived.h"
#include "spaces.h"

enum format {
	FORMAT_RULES,
	FORMAT_LISTING,
	FORMAT_KEEPALIVED,
};

static bool starts_with_any(const char *line, const char *const *starts)
{
	for (; *starts; starts++)
		if (!strncmp(line, *starts, strlen(*starts)))
			return true;
	return false;
}

/* By the first line that only one of the formats could have. */
static enum format detect_format(const char *text)
{
	static const char *const keepalived[] = { "virtual_server", "vrrp_", "global_defs",
						  "include",	    "~SEQ",  NULL };
	static const char *const listing[] = {
		"IP Virtual Server", "Prot ", "TCP ", "UDP ", "FWM ", NULL
	};

	for (const char *line = text; *line; line += strcspn(line, "\n")) {
		line += strspn(line, " \n");
		if (starts_with_any(line, keepalived))
			return FORMAT_KEEPALIVED;
		if (starts_with_any(line, listing))
			return FORMAT_LISTING;
	}
	return FORMAT_RULES;
}

/* The name of the program whose file @text seems to be, if that is one that we cannot read. */
static const char *foreign_format(const char *text)
{
	static const struct foreign {
		const char *name, *starts[7];
	} formats[] = {
		{ "ldirectord", { "virtual=", "virtual =", "virtual6=", "virtual6 =" } },
		{ "nginx",
		  { "upstream ", "stream {", "http {", "events {", "server {", "proxy_pass " } },
		{ "HAProxy", { "frontend ", "backend ", "listen ", "defaults\n", "global\n" } },
	};

	for (const char *line = text; *line; line += strcspn(line, "\n")) {
		line += strspn(line, " \n");
		for_each(format, formats, ARRAY_SIZE(formats))
			if (starts_with_any(line, format->starts))
				return format->name;
	}
	return NULL;
}

int config_import(struct config *config, const struct source *source, const char *path)
{
	struct site site __cleanup(site_free) = { config, .at = { source->name.s } };
	char *text __free = with_plain_spaces(source->text);
	enum format format = detect_format(text);

	if (source_check_no_nul(source))
		return -1;
	if (!strstr(text, "virtual_server") && foreign_format(text))
		return fail("%s: this looks like a file of %s, which pchlb cannot import; it reads "
			    "keepalived.conf, and the output of 'ipvsadm-save -n'",
			    source->name.s, foreign_format(text));
	if (format == FORMAT_KEEPALIVED ? keepalived_import(&site, source, path) :
					  ipvs_import(&site, text, format == FORMAT_LISTING))
		return -1;
	notes_print(&site.notes);
	if (!config->services.count)
		return fail("%s: there is no TCP or UDP service to import; give a keepalived.conf "
			    "with a virtual_server, or the output of 'ipvsadm-save -n'",
			    source->name.s);
	if (site_finish(&site))
		return fail_in("%s", source->name.s);
	warn("this host's firewall never sees balanced packets; if it limits who may reach a "
	     "service, put that list into the service's 'allow'");
	return 0;
}
