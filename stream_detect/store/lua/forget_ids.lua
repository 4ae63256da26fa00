-- Forget some of the report ids in the buckets up to `through`. From now on, count.lua rejects unknown ids in the
-- periods up to `horizon`.
-- Return the cursor for the next call, which is '0' at the end, or nothing if the claim is lost.

local settings, token, through, horizon, cursor = ARGV[1], ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4]), ARGV[5]
local refused = settings_error(settings)
if refused then
  return refused
elseif not holds_claim('upkeep', token) then
  return false
end

record_change()
raise_to(META, 'horizon', horizon)
local found, old = redis.call('HSCAN', key('ids'), cursor, 'COUNT', 2000), {}
for index = 1, #found[2], 2 do
  if select(5, struct.unpack(ID_RECORD, found[2][index + 1])) <= through then
    old[#old + 1] = found[2][index]
  end
end
call_with_all('HDEL', key('ids'), old)
call_with_all('SREM', key('differing_ids'), old)
if found[1] == '0' then
  raise_to(META, 'forgotten', through)
end
return found[1]
