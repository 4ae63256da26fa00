-- Tie the stored offsets to a topic, if they are still tied to `expected`. Returns 1 if so.

local settings, expected, topic = unpack(ARGV, 1, 3)
local refused = refusal(settings)
if refused then
  return refused
elseif (redis.call('HGET', META, 'topic') or '') ~= expected then
  return 0
end

changed()
redis.call('HSET', META, 'topic', topic)
if expected ~= '' and expected ~= topic then
  redis.call('DEL', key('offsets'), key('progress'))
end
for partition, offset in pairs(cjson.decode(ARGV[4])) do
  -- In a new monitor, a quicker worker may have begun to count.
  redis.call(expected == '' and 'HSETNX' or 'HSET', key('offsets'), partition, offset)
end
return 1
