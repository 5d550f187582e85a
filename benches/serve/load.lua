-- For wrk: posts the queries of a file in turn, checks the answers and prints one line of JSON.
-- Arguments: the file, a pause in ms before each request, and optionally a file with a line
-- "VERSION<tab>ITEM" for each item of each index.

local requests, sent, items_of = {}, 0, nil
statuses, versions, foreign_hits = {}, {}, 0

local threads = {}
function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  for query in io.lines(args[1]) do
    table.insert(requests, wrk.format("POST", "/retrieve", nil, query))
  end
  local pause = tonumber(args[2])
  if pause > 0 then
    delay = function() return math.random(0, 2 * pause) end
  end
  if args[3] then
    items_of = {}
    for line in io.lines(args[3]) do items_of[line] = true end
  end
end

function request()
  sent = sent + 1
  return requests[sent % #requests + 1]
end

local function count(counts, key)
  counts[key] = (counts[key] or 0) + 1
end

function response(status, _, body)
  count(statuses, tostring(status))
  if status ~= 200 or not items_of then return end
  local version = body:match('"index_version":"(%x+)"')
  for item in body:gmatch('"item":"(.-)"') do
    count(versions, version)
    if not items_of[version .. "\t" .. item] then foreign_hits = foreign_hits + 1 end
  end
end

local function object(counts)
  local fields = {}
  for key, value in pairs(counts) do table.insert(fields, string.format('"%s": %d', key, value)) end
  return "{" .. table.concat(fields, ", ") .. "}"
end

function done(summary, latency)
  local thread, errors = threads[1], summary.errors
  print(string.format(
    '{"seconds": %f, "statuses": %s, "socket_errors": %d, "hits_by_version": %s, '
      .. '"foreign_hits": %d, "median_ms": %f, "p99_ms": %f}',
    summary.duration / 1e6, object(thread:get("statuses")),
    errors.connect + errors.read + errors.write + errors.timeout, object(thread:get("versions")),
    thread:get("foreign_hits"), latency:percentile(50) / 1e3, latency:percentile(99) / 1e3))
end
