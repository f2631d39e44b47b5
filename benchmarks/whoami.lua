-- Calls auth.whoami with the keys of a file, whose lines are "KEY ORGANIZATION".
-- arguments: FILE ROUTE ORDER, where ORDER is "sweep" or a seed for random picks.
local requests, at, sweep = {}, 0, false

function init(args)
  for line in io.lines(args[1]) do
    local key, organization = line:match("(%S+) (%S+)")
    local headers = { ["X-API-Key"] = key, ["X-Organization-ID"] = organization }
    if args[2] == "/rpc" then
      headers["Content-Type"] = "application/json"
      requests[#requests + 1] = wrk.format("POST", "/rpc", headers, '{"jsonrpc":"2.0","id":1,"method":"auth.whoami"}')
    else
      requests[#requests + 1] = wrk.format("GET", args[2] .. "/auth.whoami", headers)
    end
  end
  sweep = args[3] == "sweep"
  math.randomseed(tonumber(args[3]) or 0)
end

function request()
  at = sweep and at % #requests + 1 or math.random(#requests)
  return requests[at]
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format("RESULT %d %d %d %d %d", summary.requests, summary.duration,
    latency:percentile(50), latency:percentile(99),
    errors.status + errors.connect + errors.read + errors.write + errors.timeout))
end
