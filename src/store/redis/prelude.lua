-- Starts every script. Every key begins with the format's version. The arguments are:
--   1. the time in microseconds, or empty for Redis's own
--   2. the operation
--   3. its input, as JSON
--   4. a value of any bytes
--   5. the daemon's client id
--   6. how many connections that daemon opened before this one
local now = tonumber(ARGV[1])
if not now then
  local time = redis.call('TIME')
  now = time[1] * 1000000 + time[2]
end
local operation, input = ARGV[2], cjson.decode(ARGV[3])

local function key(kind, name)
  return 'cordon:1:' .. kind .. ':' .. name
end

-- A daemon that gave up on a connection undoes, on its next one, what it may have done. So a command that
-- arrives late on the old connection must do nothing.
local fence, generation = key('connection', ARGV[5]), tonumber(ARGV[6])
if generation < (tonumber(redis.call('GET', fence)) or 0) then
  return redis.error_reply('ERR this connection has been replaced')
end

-- Wakes the waiters on every daemon; `changes.rs` lists the topics. An ACL may forbid it, which only
-- makes them slower.
local function announce(topic)
  redis.pcall('PUBLISH', 'cordon:1:changes', topic)
end

-- A full Redis refuses a script's first write if that could use memory, and no later one. So this lets
-- through the small writes that keep a lease or give something back. The key never exists.
local function write_even_if_full()
  redis.call('DEL', key('nothing', 'all'))
end

-- Lua would write a large number with an exponent, and lose digits.
local function exact(number)
  return string.format('%.0f', number)
end

local function expire(name, at)
  redis.call('PEXPIRE', name, exact(math.ceil((at - now) / 1000) + 1000))
end
