-- Take a job from whoever had it. Returns the token before, so that a worker knows if its memory is still good,
-- and the pages and accounts that stand for as long as the new claim does.

local settings, claim, token = unpack(ARGV, 1, 3)
local refused = refusal(settings)
if refused then
  return refused
end

local before = redis.call('HGET', key('claims'), claim)
redis.call('HSET', key('claims'), claim, token)
return {before or '', number_in(META, 'sealed', 0), redis.call('LLEN', key('accounts'))}
