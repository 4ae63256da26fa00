-- Renew a worker's lease, record what it owns, and remove the workers whose leases have lapsed.

local settings, worker, lease, assignment = unpack(ARGV, 1, 4)
local refused = settings_error(settings)
if refused then
  return refused
end

local now = milliseconds()
redis.call('ZADD', key('leases'), now + lease, worker)
redis.call('HSET', key('duties'), worker, assignment)
for _, gone in ipairs(redis.call('ZRANGEBYSCORE', key('leases'), '-inf', now)) do
  redis.call('ZREM', key('leases'), gone)
  redis.call('HDEL', key('duties'), gone)
end
