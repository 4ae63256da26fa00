-- Seal every page up to `through`. Returns 1 if that sealed any.

local settings, through, opening, clock_from = ARGV[1], tonumber(ARGV[2]), ARGV[3], tonumber(ARGV[4])
local refused = refusal(settings)
if refused then
  return refused
end

-- The decision was made on these offsets. An older snapshot of the database must catch up with them first.
for partition, offset in pairs(cjson.decode(ARGV[5])) do
  if number_in(key('offsets'), partition, 0) < offset then
    return 0
  end
end
local sealed = number_in(META, 'sealed', tonumber(opening) - 1)
if through <= sealed then
  return 0
end

changed()
redis.call('HSETNX', META, 'opening', opening)
redis.call('HSET', META, 'sealed', through)
for page = math.max(sealed + 1, clock_from), through do
  redis.call('SADD', key('closed_by_clock'), page)
end
return 1
