# The settings for gRPC that came after version1.yaml.
pools:
  cart:
    protocol: http2
    backends: [10.0.0.7:50051]
    health: {service: shop.Cart}
