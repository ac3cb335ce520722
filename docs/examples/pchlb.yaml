version: 1
interfaces: [eth0]
metrics: 127.0.0.1:9344
services:
  - address: 198.18.0.1:80/tcp
    mode: ipip
    check: {type: http, path: /healthz, interval: 1s, rise: 2, fall: 3}
    backends:
      - 10.0.0.11
      - {address: 10.0.0.12, weight: 2}
      - {address: 10.0.0.13, state: drain}
