# The settings for backends that came after version1.yaml.
pools:
  app:
    key: none
    keyless: least_requests
    backends:
      - unix:/run/app.sock
      - {address: app.internal:80, max_requests: 50}
      - {address: 10.0.0.9:80, backup: true}
    resolve: {resolver: 127.0.0.1:5353, interval: 30s, timeout: 2s}
    queue: {size: 100, timeout: 2s}
    retry: {statuses: [502, 503]}
    connections: {max_age: 10m}
    health: {max_ejected: 0.25, eject_statuses: [500, 503]}
  found:
    discovery: {name: found.internal., port: 80, max_requests: 20}
    health: {port: 8081, tls: true}
routes:
  - {pool: app}
  - {pool: found, path_prefix: /found}
