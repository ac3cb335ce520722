// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "base/error.h"
#include "base/memory.h"
#include "base/text.h"
#include "hook.h"

#define MAX_INTERFACES 4096

const char *const hook_names[] = { "auto", "xdp", "xdp-generic", "tc", NULL };

bool interfaces_have(const struct interfaces *interfaces, const char *name)
{
	for_each(interface, interfaces->items, interfaces->count)
		if (!strcmp(interface->name, name))
			return true;
	return false;
}

int interfaces_add(struct interfaces *interfaces, const char *name, enum hook hook)
{
	struct interface interface = { .hook = hook };

	if (!*name || strlen(name) >= sizeof(interface.name) || strpbrk(name, "/: \t\r\n"))
		return fail("%s cannot be an interface's name; 'ip link' lists them",
			    quoted(name).s);
	if (interfaces->count == MAX_INTERFACES)
		return fail("there are more interfaces than the limit of %d", MAX_INTERFACES);
	if (interfaces_have(interfaces, name))
		return fail("interface %s is given twice; give it once", quoted(name).s);
	snprintf(interface.name, sizeof(interface.name), "%s", name);
	*append(interfaces->items, interfaces->count) = interface;
	return 0;
}

void interfaces_free(struct interfaces *interfaces)
{
	free(interfaces->items);
	*interfaces = (struct interfaces){};
}
