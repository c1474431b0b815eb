-- Queued jobs: for each tenant, a stream of ids that one consumer group reads, each node being a consumer.
-- Payloads are kept beside the stream, so that finding a job's position reads none of them.
-- A sorted set of the stream's entries gives a position without reading the stream.

local GROUP = 'cordon'
local tenants = key('queues', 'all')
if operation == 'tenants' then
  return redis.call('SMEMBERS', tenants)
elseif operation == 'backlog' then
  local unclaimed = 0
  for _, tenant in ipairs(redis.call('SMEMBERS', tenants)) do
    local length = redis.call('XLEN', key('queue', tenant))
    if length > 0 then
      unclaimed = unclaimed + length - redis.call('XPENDING', key('queue', tenant), GROUP)[1]
    end
  end
  return unclaimed
elseif operation == 'entries' then
  -- For each job: its tenant, its id, and the time in milliseconds with which its entry's id starts.
  local found = {}
  for _, tenant in ipairs(input.tenant == cjson.null and redis.call('SMEMBERS', tenants) or { input.tenant }) do
    local fields = redis.call('HGETALL', key('queue-entries', tenant))
    for index = 1, #fields, 2 do
      table.insert(found, { tenant, fields[index], string.match(fields[index + 1], '^%d+') })
    end
  end
  return found
end

local stream, entries = key('queue', input.tenant), key('queue-entries', input.tenant)
local payloads, bytes = key('queue-payloads', input.tenant), key('queue-bytes', input.tenant)
local order = key('queue-order', input.tenant)

local function remove_queue()
  redis.call('DEL', stream, entries, payloads, bytes, order)
  redis.call('SREM', tenants, input.tenant)
end

-- These three exist together, unless Redis has evicted one. The rest could then never run or leave.
local parts = redis.call('EXISTS', stream, entries, payloads)
if parts == 1 or parts == 2 then
  remove_queue()
end

local entry = input.id and redis.call('HGET', entries, input.id)

-- A job's id, its payload, and the microseconds since it was queued. An entry's id starts with that time.
local function job(id, its_entry)
  local queued = tonumber(string.match(its_entry, '^%d+')) * 1000
  return { id, redis.call('HGET', payloads, id), math.max(0, now - queued) }
end

local function claimed(item)
  return job(item[2][2], item[1])
end

-- Rebuilds `order` if an older daemon, which does not maintain it, has changed the stream. If that daemon
-- added an entry, the last one is missing from `order`; if it only removed some, `order` is longer than the
-- stream.
local function repair_order()
  local last = redis.call('XREVRANGE', stream, '+', '-', 'COUNT', 1)[1]
  local has_last = not last or redis.call('ZSCORE', order, last[1])
  if has_last and redis.call('ZCARD', order) == redis.call('XLEN', stream) then
    return
  end
  redis.call('DEL', order)
  for rank, item in ipairs(redis.call('XRANGE', stream, '-', '+')) do
    redis.call('ZADD', order, rank, item[1])
  end
end

-- Claims a pending entry that nobody is working on: one of this node's that it no longer holds, or one of a
-- node whose lease has ended.
local function abandoned()
  local held = {}
  for _, id in ipairs(input.held) do
    held[redis.call('HGET', entries, id) or ''] = true
  end
  for _, consumer in ipairs(redis.call('XPENDING', stream, GROUP)[4] or {}) do
    local node, count = unpack(consumer)
    local lease = tonumber(redis.call('ZSCORE', key('leases', 'all'), node)) or 0
    if node == input.node or (input.takes_over and lease <= now) then
      for _, pending in ipairs(redis.call('XPENDING', stream, GROUP, '-', '+', count, node)) do
        if not held[pending[1]] then
          return redis.call('XCLAIM', stream, GROUP, input.node, 0, pending[1])[1]
        end
      end
    end
  end
end

if operation == 'enqueue' then
  if entry then
    return 1
  end
  local count, size = redis.call('HLEN', entries), tonumber(redis.call('GET', bytes)) or 0
  if count >= input.jobs or (count > 0 and size + #ARGV[4] > input.bytes) then
    return 0
  end
  repair_order()
  if redis.call('EXISTS', stream) == 0 then
    redis.call('XGROUP', 'CREATE', stream, GROUP, '0', 'MKSTREAM')
  end
  redis.call('HSET', payloads, input.id, ARGV[4])
  entry = redis.call('XADD', stream, '*', 'id', input.id)
  redis.call('HSET', entries, input.id, entry)
  local last_rank = tonumber(redis.call('ZRANGE', order, -1, -1, 'WITHSCORES')[2]) or 0
  redis.call('ZADD', order, exact(last_rank + 1), entry)
  redis.call('INCRBY', bytes, #ARGV[4])
  redis.call('SADD', tenants, input.tenant)
  announce('enqueued')
  return 1
elseif operation == 'claim' and redis.call('EXISTS', stream) == 1 then
  local item = abandoned()
  if item then
    return claimed(item)
  end
  local read = redis.call('XREADGROUP', 'GROUP', GROUP, input.node, 'COUNT', 1, 'STREAMS', stream, '>')
  return read and claimed(read[1][2][1])
elseif operation == 'read' and entry then
  return job(input.id, entry)
elseif operation == 'position' and entry then
  repair_order()
  return redis.call('ZRANK', order, entry) + 1
elseif operation == 'dequeue' and entry then
  repair_order()
  redis.call('ZREM', order, entry)
  redis.call('XACK', stream, GROUP, entry)
  redis.call('XDEL', stream, entry)
  redis.call('DECRBY', bytes, redis.call('HSTRLEN', payloads, input.id))
  redis.call('HDEL', payloads, input.id)
  redis.call('HDEL', entries, input.id)
  if redis.call('EXISTS', entries) == 0 then
    remove_queue()
  end
  announce('job:' .. input.id)
  announce('queue:' .. input.tenant)
end
