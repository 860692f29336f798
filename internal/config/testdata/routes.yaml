pools:
  app:
    backends: [127.0.0.1:9001]
routes:
  - {scheme: http, redirect: {to: "https://{host}{uri}", status: 308}}
  - host: [example.com, www.example.com]
    path_prefix: /app
    pool: app
    strip_prefix: true
    rewrite_location: true
    request_headers:
      template: {X-Real-IP: "{client_ip}", X-Request-Id: "{request_id}"}
    response_headers:
      template: {X-Request-Id: "{request_id}"}
