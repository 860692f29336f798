# yaml-language-server: $schema=config.schema.json
#
# Only a pool's backends are required. Settings that are commented out are off
# by default; docs/configuration.md lists every key. Relative paths start at
# this file's folder. Values may use ${NAME} and ${NAME:-default}.
#
# Give every replica the same secret of 16 bytes or more, in KWISE_SECRET or in
# hash.secret_file. Without one, each start routes keys differently.
version: 1

listen:
  - 127.0.0.1:8080                # ":8080" listens on every interface
  # - address: ":8443"
  #   tls: {cert_file: site.crt, key_file: site.key}   # or {acme: [example.com]}

# acme: {accept_terms: true}      # certificates from Let's Encrypt; needs state_dir
# state_dir: /var/lib/kwise       # keeps draws, drains and certificates over a restart
# watch_config: true              # reload when this file changes

admin:
  listen: 127.0.0.1:9090          # dashboard, /stats and /metrics
  # token_file: admin.token       # or KWISE_ADMIN_TOKEN; required beyond loopback

# trusted_proxies: [10.0.0.0/8]   # peers whose X-Forwarded-For is believed

pools:
  web:
    backends:
      - 127.0.0.1:9001
      - {name: big, url: "http://127.0.0.1:9002", weight: 2}
    # discovery: {name: web.example.com, port: 8080}

    # Requests with one key go to one backend. The first source present wins:
    # ip, path, uri, host, header:NAME, cookie:NAME or query:NAME.
    key: [header:X-Key, ip]

    hash:
      family: polynomial          # or pairwise, multiply-shift, matrix, gf2
      placement: rendezvous       # a change of backends moves the fewest keys
      # secret_file: kwise.secret

    # A reseed moves most keys, and so ends any bad luck. Without it the seed stays.
    # reseed:
    #   every: 1h                 # or cron: "0 4 * * *"
    #   rollover: 5m              # move the keys gradually

    stats:
      window: 1m                  # load is counted and judged in windows
      risk: 0.01                  # chance that honest traffic breaches a limit in one

    # A backend that fails requests is taken out even without probes.
    # health: {probe: http, path: /healthz}

    # max_imbalance: 1.05         # move hot keys so that no backend serves more than this times its share
    # max_load_factor: 1.25       # the same for requests in flight, which spares a slow backend
    # broadcast: {from: 10.0.0.0/8}  # who may send PURGE and BAN, which with either limit go to every backend
    # sticky: {cookie: kwise}     # keep each browser on one backend, through reseeds and restarts
    # pins: {tenant-42: big}      # keys that stay put; or the name of a CSV file

# With several pools, routes choose among them.
# routes:
#   - {host: "*.example.com", path_prefix: /api, pool: web, strip_prefix: true}
#   - {pool: web}

log:
  level: info
  format: text                    # or json

# access_log: {path: stdout, format: json}

shutdown:
  delay: 0s                       # keep accepting this long after /readyz turns off
  deadline: 30s                   # then give requests this long to finish
