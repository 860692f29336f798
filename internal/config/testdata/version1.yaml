# Every key of version 1, each with a value other than its default. This file
# is frozen: all later releases must load it, and read it the same way.
version: 1
listen:
  - 127.0.0.1:8081
  - {address: "127.0.0.1:8082", h2c: true, proxy_protocol: true}
  - address: 127.0.0.1:8443
    tls: {cert_file: site.crt, key_file: site.key, min_version: 1.3}
  - address: 127.0.0.1:8444
    tls:
      certificates:
        - {cert_file: site.crt, key_file: site.key}
trusted_proxies: [10.0.0.0/8, "::1"]
limits:
  max_head_bytes: 16KiB
  max_connections: 500
  head_timeout: 11s
  idle_timeout: 12s
admin:
  listen: 127.0.0.1:9091
  token_file: admin.token
log:
  level: warn
  format: json
access_log:
  path: access.log
  format: combined
  sample: 0.5
shutdown:
  delay: 13s
  deadline: 14s
pools:
  web:
    backends:
      - 127.0.0.1:9001
      - {name: big, url: "https://big.example.com", weight: 2.5}
      - {address: "127.0.0.1:9003"}
    key: [header:X-Key, cookie:session, query:user, uri, path, host, ip]
    hash:
      family: gf2
      independence: 6
      placement: modulo
      secret_file: kwise.secret
    reseed:
      every: 1d
      rollover: 15m
      candidates: 16
      on_breach: true
      cooldown: 17m
    stats:
      window: 18s
      risk: 0.05
      history: 19
    max_load_factor: 1.25
    slow_start: 20s
    show_keys: true
    pins:
      tenant-42: big
    health:
      probe: http
      path: /healthz
      host: probe.example.com
      statuses: [200, 204]
      interval: 21s
      timeout: 4s
      rise: 5
      fall: 6
      eject_after: 7
      eject_for: 22s
    retry:
      attempts: 2
      budget: 0.1
    protocol: http2
    tls:
      ca_file: site.crt
      server_name: backend.example.com
      cert_file: site.crt
      key_file: site.key
    connections:
      connect_timeout: 23s
      idle_timeout: 24s
      max_idle: 25
  found:
    discovery:
      name: ${SERVICE:-web}.example.com
      type: aaaa
      port: 8080
      tls: true
      resolver: 127.0.0.1:5353
      interval: 26s
      timeout: 8s
    reseed:
      cron: "0 4 * * *"
    pins: pins.csv
routes:
  - host: "*.example.com"
    path_prefix: /api
    pool: web
    strip_prefix: true
    request_headers:
      set: {X-Template: "$${literal}"}
      remove: [X-Debug]
    response_headers:
      set: {X-Frame-Options: DENY}
      remove: [Server]
    max_body_bytes: 10MB
    timeouts:
      response: 27s
      body: 28s
      tunnel: 29m
  - pool: found
