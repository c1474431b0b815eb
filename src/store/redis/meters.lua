-- Counters, the holds on them (a hash for each owner), and the owners' leases (one sorted set).

local leases = key('leases', 'all')

local function counter(name)
  return tonumber(redis.call('GET', key('counter', name))) or 0
end

local function settle(owner, id, used)
  local held = redis.call('HGET', key('holds', owner), id)
  if not held then
    return 0
  end
  write_even_if_full()
  for place, charge in ipairs(cjson.decode(held).charges) do
    local value = math.max(0, counter(charge.key) + (used[place] or 0) - charge.amount)
    redis.call('SET', key('counter', charge.key), exact(value), 'XX', 'KEEPTTL')
    if charge.limit ~= cjson.null and (used[place] or 0) < charge.amount then
      announce('counter:' .. charge.key)
    end
  end
  return redis.call('HDEL', key('holds', owner), id)
end

if operation == 'reserve' then
  if redis.call('HEXISTS', key('holds', input.owner), input.id) == 1 then
    return nil
  end
  for index, charge in ipairs(input.charges) do
    if charge.limit ~= cjson.null and counter(charge.key) + charge.amount > charge.limit then
      return index - 1
    end
  end
  for _, charge in ipairs(input.charges) do
    redis.call('INCRBY', key('counter', charge.key), exact(charge.amount))
    expire(key('counter', charge.key), charge.expires)
  end
  redis.call('HSET', key('holds', input.owner), input.id, ARGV[3])
elseif operation == 'settle' then
  return settle(input.owner, input.id, input.used)
elseif operation == 'counters' then
  local values = {}
  for index, name in ipairs(input) do
    values[index] = counter(name)
  end
  return values
elseif operation == 'renew' then
  write_even_if_full()
  local added = redis.call('ZADD', leases, exact(now + input.lease), input.owner)
  return { now, 1 - added }
elseif operation == 'is_alive' then
  return (tonumber(redis.call('ZSCORE', leases, input)) or 0) > now and 1 or 0
elseif operation == 'sweep' then
  for _, owner in ipairs(redis.call('ZRANGEBYSCORE', leases, '-inf', exact(now), 'LIMIT', 0, 1000)) do
    for _, id in ipairs(redis.call('HKEYS', key('holds', owner))) do
      settle(owner, id, {})
    end
    redis.call('ZREM', leases, owner)
  end
end
