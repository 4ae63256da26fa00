-- Renew the forwarder's lease and make its writes, or do neither. It is safe to repeat a call.
-- The writes are pairs of field and value, and an empty value deletes its field.
-- Each call moves the version from `before` to `after`, so a forwarder notices if another one has written or if Redis
-- has gone back to an older snapshot. A call with an empty `before` takes the lease if it is free.

local name, lease, before, after = unpack(ARGV, 1, 4)
local LEASE, STATE = key('forwarder'), key('forwarding')
local holder, version = unpack(redis.call('HMGET', LEASE, 'name', 'edition'))
local now = milliseconds()

if before == '' then
  if redis.call('EXISTS', key('importing')) == 1 or (holder ~= name and hash_number(LEASE, 'until', 0) > now) then
    return 0
  end
elseif holder ~= name or (version ~= before and version ~= after) then
  return 0
end

if #ARGV > 4 and redis.call('EXISTS', META) == 1 then
  record_change()
end
redis.call('HSET', LEASE, 'name', name, 'edition', after, 'until', now + tonumber(lease))
for at = 5, #ARGV, 2 do
  if ARGV[at + 1] == '' then
    redis.call('HDEL', STATE, ARGV[at])
  else
    redis.call('HSET', STATE, ARGV[at], ARGV[at + 1])
  end
end
return 1
