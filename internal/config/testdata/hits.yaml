# The settings for hit rates.
pools:
  cache:
    backends: [10.0.0.6:80, 10.0.0.7:80]
    stats: {hit_header: X-Proxy-Cache}
