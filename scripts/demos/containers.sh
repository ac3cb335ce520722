# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
# shellcheck shell=bash
# Podman on a host of its own, with unmodified web servers in containers:
#
#   client --- router === host (podman0) === old1, old2, ...

# shellcheck disable=SC2034
PACKAGES=("${CONTAINER_PACKAGES[@]}" wrk)

# A podman that keeps all it has in the lab. "ip netns exec" would hide the cgroups from it.
add_engine() {
	mkdir -p "$STATE"/{networks,rootfs/bin}
	cp /bin/busybox "$STATE/rootfs/bin"
	cat >"$STATE/podman" <<-END
		#!/bin/sh
		exec nsenter --net=/run/netns/$LAB-host podman --runtime runc --cgroup-manager cgroupfs \\
			--events-backend none --storage-driver vfs --network-backend netavark \\
			--network-config-dir $STATE/networks --root $STATE/storage --runroot $STATE/run \\
			--tmpdir $STATE/tmp "\$@"
	END
	chmod +x "$STATE/podman"
}

# This one is not launched, for the same reason.
serve_api() {
	"$STATE/podman" system service -t 0 "unix://$STATE/api" </dev/null >>"$STATE/log" 2>&1 &
	echo $! >>"$STATE/pids"
	disown
	wait_until test -S "$STATE/api"
}

# Its server takes 2 s to start, and goes on serving for 1 s after SIGTERM.
add_container() {
	"$STATE/podman" run -d --name "$1" --label app=web --ulimit nofile=1024:1024 \
		--ulimit nproc=1024:1024 --tmpfs /www --rootfs "$STATE/rootfs" /bin/busybox sh -c \
		"trap 'sleep 1; exit' TERM; echo $1 >/www/index.html; sleep 2
		httpd -f -p 8080 -h /www & wait" >/dev/null
}

has_backends() {
	[[ $(inside host "$PCHLB" status --json | grep -o '"state": *"up"' | wc -l) -eq $1 ]]
}

replace() {
	add_container "$2"
	wait_until has_backends 4
	"$STATE/podman" stop "$1" >/dev/null
	wait_until has_backends 3
	echo "  $2 has replaced $1"
}

replace_all_under_load() {
	local load n

	ip netns exec "$LAB-client" wrk -t 1 -c 4 -d 120s --timeout 10s -H 'Connection: close' \
		"http://$VIP/" >"$STATE/wrk" &
	load=$!
	echo $load >>"$STATE/pids"
	for n in 1 2 3; do
		replace "old$n" "new$n"
	done
	kill -INT $load
	wait $load
	awk '/requests in/ { requests = $1 }
		/Socket errors/ { failed += $4 + $6 + $8 + $10 }
		/Non-2xx/ { failed += $NF }
		END { printf "  %d requests, %d failed\n", requests, failed }' "$STATE/wrk"
}

play() {
	local name publish=(publish "$VIP:80" --label app=web --port 8080 --socket "$STATE/api")

	add_network
	plug host 2
	inside router ip route add "$VIP" via 10.0.0.2
	add_engine
	serve_api
	for name in old1 old2 old3; do
		add_container "$name"
	done

	say "One command gives the containers with a label one address. $FLOWS requests from outside:"
	echo "  \$ pchlb ${publish[*]}"
	launch host "$PCHLB" "${publish[@]}"
	wait_until has_backends 3
	survey old

	say "Replace them one by one, while wrk makes a new connection for each request:"
	replace_all_under_load
	survey new

	say "The address works from everywhere:"
	echo "  from outside:      $(inside client curl --noproxy '*' -sS "$VIP")"
	echo "  from the host:     $(inside host curl --noproxy '*' -sS "$VIP")"
	echo "  from new2 itself:  $("$STATE/podman" exec new2 /bin/busybox wget -Y off -qO- "$VIP")"
}

suggest() {
	echo "  sudo ip netns exec $LAB-client curl -s --noproxy '*' $VIP"
	echo "  sudo ip netns exec $LAB-host build/pchlb flows"
	echo "  sudo $STATE/podman ps"
}
