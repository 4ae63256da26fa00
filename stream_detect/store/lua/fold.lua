-- Put a folded page in place of a sealed one, or drop the page if there is nothing left of it.
-- `mark` names the field of the meta hash that says how far this work has got.

local settings, token, mark, page, folded, delays = unpack(ARGV, 1, 6)
local refused = refusal(settings)
if refused then
  return refused
elseif not holds('upkeep', token) then
  return 0
end

changed()
if folded == '' then
  redis.call('HDEL', key('folded'), page)
  redis.call('ZREM', key('pages'), page)
else
  redis.call('HSET', key('folded'), page, folded)
end
if delays == '' then
  redis.call('HDEL', key('folded_delays'), page)
else
  redis.call('HSET', key('folded_delays'), page, delays)
end
redis.call('UNLINK', key('page:' .. page), key('delays:' .. page))
redis.call('HSET', META, mark, page)
return 1
