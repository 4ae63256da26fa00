-- Renew the forwarder's lease and make its writes, or do neither. The writes are pairs: an empty value deletes.
-- Each call moves the edition on by one, so a forwarder notices another one, or an older snapshot of the database.
-- With no edition before, it takes the lease if that is free. A call may be repeated.

local name, lease, before, after = unpack(ARGV, 1, 4)
local LEASE, STATE = key('forwarder'), key('forwarding')
local holder, edition = unpack(redis.call('HMGET', LEASE, 'name', 'edition'))
local now = milliseconds()

if before == '' then
  if redis.call('EXISTS', key('importing')) == 1 or (holder ~= name and number_in(LEASE, 'until', 0) > now) then
    return 0
  end
elseif holder ~= name or (edition ~= before and edition ~= after) then
  return 0
end

redis.call('HSET', LEASE, 'name', name, 'edition', after, 'until', now + tonumber(lease))
for at = 5, #ARGV, 2 do
  if ARGV[at + 1] == '' then
    redis.call('HDEL', STATE, ARGV[at])
  else
    redis.call('HSET', STATE, ARGV[at], ARGV[at + 1])
  end
end
if #ARGV > 4 and redis.call('EXISTS', META) == 1 then
  changed()
end
return 1
