# The settings for served load and sessions that came after version1.yaml.
routes: [{pool: app}, {host: cdn.example.com, pool: cache}]
pools:
  cache:
    backends: [10.0.0.8:80, 10.0.0.9:80]
    broadcast: {methods: [PURGE, PURGEKEYS], from: [10.0.0.0/8]}
  app:
    backends: [10.0.0.6:80, 10.0.0.7:80]
    max_imbalance: 1.05
    imbalance_burst: 8
    broadcast: off
    sticky:
      cookie: kwise
      path: /app
      domain: example.com
      max_age: 12h
      same_site: strict
      secure: true
      http_only: false
