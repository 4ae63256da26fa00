-- Renew a worker's lease and say what it owns.

local settings, worker, lease, duties = unpack(ARGV, 1, 4)
local refused = refusal(settings)
if refused then
  return refused
end

local now = milliseconds()
redis.call('ZADD', key('leases'), now + lease, worker)
redis.call('HSET', key('duties'), worker, duties)
for _, gone in ipairs(redis.call('ZRANGEBYSCORE', key('leases'), '-inf', now)) do
  redis.call('ZREM', key('leases'), gone)
  redis.call('HDEL', key('duties'), gone)
end
