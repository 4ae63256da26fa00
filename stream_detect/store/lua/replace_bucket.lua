-- Replace a sealed bucket by its compressed form, or delete it if that is empty. Return 0 if the claim is lost.
-- `progress_field` names the field of the meta hash that says how far this work has got: 'folded' or 'trimmed'.

local settings, token, progress_field, bucket, compressed, delays = unpack(ARGV, 1, 6)
local refused = settings_error(settings)
if refused then
  return refused
elseif not holds_claim('upkeep', token) then
  return 0
end

record_change()
if compressed == '' then
  redis.call('HDEL', key('folded'), bucket)
  redis.call('ZREM', key('pages'), bucket)
else
  redis.call('HSET', key('folded'), bucket, compressed)
end
if delays == '' then
  redis.call('HDEL', key('folded_delays'), bucket)
else
  redis.call('HSET', key('folded_delays'), bucket, delays)
end
redis.call('UNLINK', key('page:' .. bucket), key('delays:' .. bucket))
redis.call('HSET', META, progress_field, bucket)
return 1
