-- Sends the requests of a file, and counts each reply that holds no result as failed.
-- A line has a key, an organization, a path and a body, parted by tabs. With no body it is a GET.
-- arguments: FILE "random" SEED, or FILE "sweep" SKIPPED to send them in order.
local requests, at, sweep, only_thread = {}, 0, false, nil
failed = 0

function setup(thread)
  only_thread = thread
end

function init(args)
  for line in io.lines(args[1]) do
    local key, organization, path, body = line:match("([^\t]*)\t([^\t]*)\t([^\t]*)\t(.*)")
    local headers = { ["X-API-Key"] = key, ["X-Organization-ID"] = organization }
    if body == "" then
      requests[#requests + 1] = wrk.format("GET", path, headers)
    else
      headers["Content-Type"] = "application/json"
      requests[#requests + 1] = wrk.format("POST", path, headers, body)
    end
  end
  sweep = args[2] == "sweep"
  at = tonumber(args[3])
  math.randomseed(at)
end

function request()
  at = sweep and at % #requests + 1 or math.random(#requests)
  return requests[at]
end

-- The status is not enough: JSON-RPC sends many errors with 200.
function response(status, headers, body)
  if status ~= 200 or not body:find('"result":', 1, true) then
    failed = failed + 1
  end
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format("RESULT %d %d %d %d %d %d", summary.requests, only_thread:get("failed"),
    errors.connect + errors.read + errors.write + errors.timeout,
    summary.duration, latency:percentile(50), latency:percentile(99)))
end
