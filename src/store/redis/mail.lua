-- Messages between daemons. A mailbox is a list, which goes away if nobody empties it. A message comes in ARGV[4].

local MAILBOX_LIFE = 30 * 1000000

if operation == 'nodes' then
  local nodes = {}
  local ends_after = input.with_expired and '-inf' or '(' .. exact(now)
  for _, owner in ipairs(redis.call('ZRANGEBYSCORE', key('leases', 'all'), ends_after, '+inf')) do
    -- A node's id is hexadecimal. The other leases are those of budget reservations.
    if string.match(owner, '^%x+$') then
      table.insert(nodes, owner)
    end
  end
  return nodes
elseif operation == 'send' then
  write_even_if_full()
  for _, mailbox in ipairs(input) do
    redis.call('RPUSH', key('mailbox', mailbox), ARGV[4])
    expire(key('mailbox', mailbox), now + MAILBOX_LIFE)
    announce('mail:' .. mailbox)
  end
elseif operation == 'receive' then
  local messages = redis.call('LRANGE', key('mailbox', input), 0, -1)
  if #messages > 0 then
    redis.call('DEL', key('mailbox', input))
  end
  return messages
end
