# The settings for served load and sessions that came after version1.yaml.
pools:
  app:
    backends: [10.0.0.6:80, 10.0.0.7:80]
    max_imbalance: 1.05
    sticky:
      cookie: kwise
      path: /app
      domain: example.com
      max_age: 12h
      same_site: strict
      secure: true
      http_only: false
