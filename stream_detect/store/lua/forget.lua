-- Forget some of the ids on pages up to `through`, and refuse unknown ids of periods up to `horizon` from now on.
-- Returns the cursor to go on with: '0' at the end, and nothing once the claim is lost.

local settings, token, through, horizon, cursor = ARGV[1], ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4]), ARGV[5]
local refused = refusal(settings)
if refused then
  return refused
elseif not holds('upkeep', token) then
  return false
end

changed()
raise_to(META, 'horizon', horizon)
local found = redis.call('HSCAN', key('ids'), cursor, 'COUNT', 2000)
for index = 1, #found[2], 2 do
  if select(5, struct.unpack(REMEMBERED, found[2][index + 1])) <= through then
    redis.call('HDEL', key('ids'), found[2][index])
  end
end
if found[1] == '0' then
  raise_to(META, 'forgotten', through)
end
return found[1]
