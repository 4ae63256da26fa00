-- Look up the number of each series source in ARGV[6] onwards. A new one gets the next number, or -1 at the `limit`.
-- Return the length of the list of series sources and its tag, followed by the numbers. Return nothing if the caller's
-- `size` and `tag` show that its earlier numbers are no longer valid.

local settings, size, tag, new_tag, limit = ARGV[1], ARGV[2], ARGV[3], ARGV[4], tonumber(ARGV[5])
local refused = settings_error(settings)
if refused then
  return refused
elseif not numbering_holds(size, tag) then
  return false
end

record_change()
local total, reply = redis.call('LLEN', key('accounts')), {0, 0}
for index = 6, #ARGV do
  local number = tonumber(redis.call('HGET', key('account_numbers'), ARGV[index]))
  if not number and total < limit then
    number, total = total, redis.call('RPUSH', key('accounts'), ARGV[index])
    redis.call('HSET', key('account_numbers'), ARGV[index], number)
  end
  reply[#reply + 1] = number or -1
end
redis.call('HSETNX', key('account_marks'), total, new_tag)
reply[1], reply[2] = total, redis.call('HGET', key('account_marks'), total)
return reply
