-- Tie the stored offsets to the topic with the id `topic`, and store the offsets in ARGV[4].
-- Return 0 and change nothing if the stored id is no longer `expected`. Otherwise return 1.

local settings, expected, topic = unpack(ARGV, 1, 3)
local refused = settings_error(settings)
if refused then
  return refused
elseif (redis.call('HGET', META, 'topic') or '') ~= expected then
  return 0
end

record_change()
redis.call('HSET', META, 'topic', topic)
-- An id of zeros stands for a broker that gives none, and says nothing of whether the topic is a new one.
if string.find(expected, '[^0]') and string.find(topic, '[^0]') and expected ~= topic then
  redis.call('DEL', key('offsets'), key('progress'))
end
for partition, offset in pairs(cjson.decode(ARGV[4])) do
  -- In a new monitor, a quicker worker may have begun to count.
  redis.call(expected == '' and 'HSETNX' or 'HSET', key('offsets'), partition, offset)
  if expected == '' and offset ~= '0' then
    redis.call('HSET', META, 'began_mid_topic', 1)
  end
end
return 1
