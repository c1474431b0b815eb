-- The first script on a new connection. Its input is the daemon's format, and it gives the store's.

-- Far longer than TCP goes on resending what an old connection sent.
local FENCE_SECONDS = 86400

write_even_if_full()
if generation > 0 then
  redis.call('SET', fence, generation, 'EX', FENCE_SECONDS)
end
redis.call('SETNX', 'cordon:format', ARGV[3])
return redis.call('GET', 'cordon:format')
