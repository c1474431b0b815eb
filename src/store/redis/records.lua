-- Records: a hash of stamp, expiry and value. A new value comes in ARGV[4], since it may be any bytes.

local name = key('record', input.key)
local stamp, expires = unpack(redis.call('HMGET', name, 'stamp', 'expires'))
if not stamp or tonumber(expires) <= now then
  stamp = cjson.null
end

if operation == 'get' then
  local size = redis.call('HSTRLEN', name, 'value')
  return stamp ~= cjson.null and { stamp, size, size <= input.most and redis.call('HGET', name, 'value') }
elseif stamp ~= input.expected then
  return 0
elseif input.stamp == cjson.null then
  redis.call('DEL', name)
else
  redis.call('HSET', name, 'stamp', input.stamp, 'expires', exact(now + input.keep), 'value', ARGV[4])
  expire(name, now + input.keep)
end
announce('record:' .. input.key)
return 1
