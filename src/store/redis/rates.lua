-- Sliding windows and token buckets; `sqlite/rates.rs` does the same sums. A window is a sorted set of
-- request times. A bucket is the time at which it will be full again.

-- A window's number of requests, or the time at which a bucket is full. A time in the future was written
-- before the clock stepped back, and is moved to now.
local function current_level(rate)
  if rate.burst > 0 then
    local stored = tonumber(redis.call('GET', rate.key)) or now
    local level = math.min(stored, now + rate.burst * rate.interval)
    if level < stored then
      redis.call('SET', rate.key, exact(level), 'KEEPTTL')
    end
    return math.max(level, now)
  end
  for _, id in ipairs(redis.call('ZRANGEBYSCORE', rate.key, '(' .. exact(now), '+inf')) do
    redis.call('ZADD', rate.key, exact(now), id)
  end
  redis.call('ZREMRANGEBYSCORE', rate.key, '-inf', exact(now - rate.per))
  return redis.call('ZCARD', rate.key)
end

local function remaining(rate)
  if rate.burst > 0 then
    return math.max(0, rate.burst - math.ceil((rate.level - now) / rate.interval))
  end
  return math.max(0, rate.requests - rate.level)
end

local function count(rate)
  if rate.burst > 0 then
    rate.level = rate.level + rate.interval
    redis.call('SET', rate.key, exact(rate.level))
    expire(rate.key, rate.level)
  else
    rate.level = rate.level + 1
    redis.call('ZADD', rate.key, exact(now), input.id)
    expire(rate.key, now + rate.per)
  end
end

local function until_next(rate)
  if rate.burst > 0 then
    return rate.level == now and 0 or (rate.level - now - 1) % rate.interval + 1
  end
  local skip = math.max(0, rate.level - rate.requests)
  local oldest = redis.call('ZRANGE', rate.key, skip, skip, 'WITHSCORES')[2]
  return oldest and tonumber(oldest) + rate.per - now or 0
end

for _, rate in ipairs(input.rates) do
  rate.key = key('rate', rate.key)
end

if operation == 'return' then
  for _, rate in ipairs(input.rates) do
    if rate.burst == 0 then
      redis.call('ZREM', rate.key, input.id)
    elseif redis.call('EXISTS', rate.key) == 1 then
      redis.call('DECRBY', rate.key, exact(rate.interval))
    end
  end
  return
end

local admitted, states = true, {}
for _, rate in ipairs(input.rates) do
  rate.level = current_level(rate)
  rate.had_room = remaining(rate) > 0
  admitted = admitted and rate.had_room
end
for index, rate in ipairs(input.rates) do
  if admitted then
    count(rate)
  end
  states[index] = { rate.had_room and 1 or 0, remaining(rate), until_next(rate) }
end
return states
