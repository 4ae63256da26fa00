-- Seal every bucket up to the period `through`, so that count.lua adds nothing more to it. Return 1 if any was sealed.

local settings, through, opening, clock_from = ARGV[1], tonumber(ARGV[2]), ARGV[3], tonumber(ARGV[4])
local refused = settings_error(settings)
if refused then
  return refused
end

-- The decision was made on these offsets. An older snapshot of the database must catch up with them first.
for partition, offset in pairs(cjson.decode(ARGV[5])) do
  if hash_number(key('offsets'), partition, 0) < offset then
    return 0
  end
end
local sealed = hash_number(META, 'sealed', tonumber(opening) - 1)
if through <= sealed then
  return 0
end

record_change()
redis.call('HSETNX', META, 'opening', opening)
redis.call('HSET', META, 'sealed', through)
for bucket = math.max(sealed + 1, clock_from), through do
  redis.call('SADD', key('closed_by_clock'), bucket)
end
return 1
