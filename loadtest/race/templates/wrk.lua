{{if .Upload -}}
wrk.method = "POST"
wrk.body = string.rep("x", {{.Upload}})
{{end -}}

{{if .Reconnect -}}
wrk.headers["Connection"] = "close"
{{end -}}

{{if .Keys -}}
-- Requests are built beforehand, to keep the load core's work small.
local requests, i = {}, 0
function init()
  for k = 1, {{.Keys}} do
    wrk.headers["X-Key"] = string.format("%08x-user", k * 2654435761 % 4294967296)
    requests[k] = wrk.format()
  end
end
function request()
  i = i % {{.Keys}} + 1
  return requests[i]
end
{{else if .FirstFreshKey -}}
local head, key = "", {{.FirstFreshKey}}
function init()
  head = wrk.format():sub(1, -3) .. "X-Key: "
end
function request()
  key = key + 1
  return head .. string.format("%d\r\n\r\n", key)
end
{{end -}}

function done(summary, latency)
  local e = summary.errors
  io.write(string.format("\nresult %d %d %d %d %d %d %d %d %d\n",
    summary.requests, summary.bytes, summary.duration, latency:percentile(99),
    e.connect, e.read, e.write, e.timeout, e.status))
end
