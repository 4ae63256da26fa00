-- Add a worker to the monitor, and set the monitor up if it is new.
-- A worker with other settings can join only when no worker with the stored settings holds a lease. The same goes for a
-- worker with a newer format. It marks the monitor with that format, so that the older release refuses it from then on.

local format, layout, calendar, settings, worker, lease, content, sharding = unpack(ARGV, 1, 8)
local stored = redis.call('HMGET', META, 'format', 'layout', 'settings')
if stored[1] and (tonumber(stored[1]) > tonumber(format) or stored[2] ~= layout) then
  return 'incompatible'
elseif redis.call('EXISTS', key('importing')) == 1 then
  return 'importing'
end

local now = milliseconds()
if stored[3] ~= settings or stored[1] ~= format then
  if stored[3] and redis.call('ZCOUNT', key('leases'), now, '+inf') > 0 then
    return 'occupied'
  end
  record_change()
  redis.call('HSET', META, 'format', format, 'layout', layout, 'calendar', calendar, 'settings', settings)
  if not stored[1] then
    redis.call('HSET', META, 'sharding', sharding)
  end
  local _, closed = closed_periods()
  if stored[3] ~= settings and closed > 0 then
    redis.call('HSET', META, 'settings_from', closed + 1)
  end
end
redis.call('HSET', key('settings'), 'content', content)
redis.call('ZADD', key('leases'), now + lease, worker)
return 'joined'
