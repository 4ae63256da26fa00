-- Store a shard's closes: how far it got, each detector's state, and its alarms. All or nothing.

local settings, shard, token, close, detectors = ARGV[1], ARGV[2], ARGV[3], ARGV[4], tonumber(ARGV[5])
local refused = refusal(settings)
if refused then
  return refused
elseif not holds(shard, token) then
  return 0
end

changed()
redis.call('HSET', key('closes'), shard, close)
redis.call('DEL', key('state:' .. shard))
for index = 6, 5 + 2 * detectors, 2 do
  redis.call('HSET', key('state:' .. shard), ARGV[index], ARGV[index + 1])
end
for index = 6 + 2 * detectors, #ARGV, 2 do
  redis.call('XADD', key('outbox:' .. shard), '*', 'id', ARGV[index], 'alarm', ARGV[index + 1])
end
return 1
