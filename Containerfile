# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
# Run "make deb" first. The base must be the release of Debian that the package was built on.
ARG BASE=debian:12-slim
FROM ${BASE}

COPY build/pchlb_*.deb /tmp/
RUN apt-get update \
	&& apt-get install -y --no-install-recommends /tmp/pchlb_*.deb ca-certificates \
	&& rm -rf /tmp/pchlb_*.deb /var/lib/apt/lists/*

CMD ["pchlb", "run", "/etc/pchlb.yaml"]
