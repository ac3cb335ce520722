# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
# The targets install, uninstall, deb and man.

PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
BPFDIR ?= $(PREFIX)/lib/pchlb
UNITDIR ?= $(PREFIX)/lib/systemd/system
INCLUDEDIR ?= $(PREFIX)/include
DATADIR ?= $(PREFIX)/share
DOCDIR ?= $(DATADIR)/doc/pchlb
MANDIR ?= $(DATADIR)/man

.PHONY: install uninstall deb man

# Each is SOURCE:DESTINATION. A source that ends in .in gets its @NAMES@ filled in.
INSTALLED := $(BUILD)/pchlb:$(BINDIR)/pchlb \
	$(BUILD)/pchlb.bpf.o:$(BPFDIR)/pchlb.bpf.o \
	include/pch.h:$(INCLUDEDIR)/pch.h \
	dist/pch.pc.in:$(DATADIR)/pkgconfig/pch.pc \
	dist/pchlb.service.in:$(UNITDIR)/pchlb.service \
	dist/pchlb-agent.service.in:$(UNITDIR)/pchlb-agent.service \
	dist/completion.bash:$(DATADIR)/bash-completion/completions/pchlb \
	docs/man/pch.3.in:$(MANDIR)/man3/pch.3 \
	docs/man/pchlb.yaml.5.in:$(MANDIR)/man5/pchlb.yaml.5 \
	docs/man/pchlb.8.in:$(MANDIR)/man8/pchlb.8 \
	CHANGELOG.md:$(DOCDIR)/CHANGELOG.md \
	$(foreach file,$(wildcard docs/*.md docs/examples/* docs/plots/*),$(file):$(file:docs/%=$(DOCDIR)/%))

FILL_IN := sed $(foreach name,VERSION BINDIR BPFDIR INCLUDEDIR DOCDIR,-e 's|@$(name)@|$($(name))|') \
	-e '/^@COMMANDS@$$/r docs/man/commands.roff' \
	-e '/^@EXAMPLE@$$/r docs/examples/pchlb.yaml' -e '/^@[A-Z]*@$$/d'
# Once installed, the changelog is in the same folder as the manual.
RELINK := sed -e 's|](docs/|](|g' -e 's|](\.\./CHANGELOG|](CHANGELOG|g'

# Run this after a change to the help. The result is kept in the repository, because a build for
# another architecture cannot run the command.
man: $(BUILD)/pchlb
	scripts/man-commands $< > docs/man/commands.roff

install: all
	set -e; for pair in $(INSTALLED); do \
		from=$${pair%%:*} to='$(DESTDIR)'$${pair#*:}; \
		echo "  INSTALL $$to"; \
		case $$from in \
		*.in) $(FILL_IN) "$$from" | install -D -m 644 /dev/stdin "$$to" ;; \
		*.md) $(RELINK) "$$from" | install -D -m 644 /dev/stdin "$$to" ;; \
		$(BUILD)/pchlb) install -D -m 755 "$$from" "$$to" ;; \
		*) install -D -m 644 "$$from" "$$to" ;; \
		esac; \
	done

uninstall:
	for pair in $(INSTALLED); do rm -f '$(DESTDIR)'"$${pair#*:}"; done

# In a copy, since dpkg-buildpackage cleans the tree and writes beside it.
deb:
	rm -rf $(BUILD)/deb $(BUILD)/pchlb_*.deb
	mkdir -p $(BUILD)/deb/pchlb
	cp -R CHANGELOG.md Makefile bpf debian dist docs include scripts user $(BUILD)/deb/pchlb
	cd $(BUILD)/deb/pchlb && env -i PATH="$$PATH" dpkg-buildpackage --build=binary --no-sign \
		$(addprefix --host-arch ,$(DEB_HOST_ARCH))
	cp $(BUILD)/deb/pchlb_*.deb $(BUILD)
