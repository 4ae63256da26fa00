-- Take a job over from whoever had it. For a shard, this is step 4.
-- Return the previous token, which tells a worker whether what it holds in memory is still current. Also return the
-- last sealed period and the number of series sources, which stay valid for as long as the new claim does.

local settings, claim, token = unpack(ARGV, 1, 3)
local refused = settings_error(settings)
if refused then
  return refused
end

local before = redis.call('HGET', key('claims'), claim)
redis.call('HSET', key('claims'), claim, token)
return {before or '', hash_number(META, 'sealed', 0), redis.call('LLEN', key('accounts'))}
