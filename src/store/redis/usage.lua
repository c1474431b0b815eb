-- Sums of usage: for each day a hash whose fields are `AMOUNT:TENANT`, and one set of the days that have a hash.
-- Amounts stay text here, since Lua's numbers would round them.

local days = key('usage-days', 'all')

if operation == 'add' then
  local writer = key('usage-writer', input.writer)
  if (tonumber(redis.call('GET', writer)) or 0) >= input.sequence then
    return nil
  end
  write_even_if_full()
  redis.call('SET', writer, exact(input.sequence))
  expire(writer, now + input.writer_life)
  for _, increment in ipairs(input.increments) do
    local day, field, amount = unpack(increment)
    -- A sum that would overflow stays as it is, and must not keep the others from being added.
    redis.pcall('HINCRBY', key('usage', day), field, amount)
    redis.call('SADD', days, day)
  end
  for _, day in ipairs(redis.call('SMEMBERS', days)) do
    if day < input.first_kept_day then
      redis.call('DEL', key('usage', day))
      redis.call('SREM', days, day)
    end
  end
elseif operation == 'days' then
  return redis.call('SMEMBERS', days)
elseif operation == 'read' and input.fields == cjson.null then
  return redis.call('HGETALL', key('usage', input.day))
elseif operation == 'read' then
  local found = {}
  for _, field in ipairs(input.fields) do
    local amount = redis.call('HGET', key('usage', input.day), field)
    if amount then
      table.insert(found, field)
      table.insert(found, amount)
    end
  end
  return found
end
