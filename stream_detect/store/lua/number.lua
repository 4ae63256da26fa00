-- Give each named account its number, opening it if there is room, and -1 if there is none.
-- Returns the size and the mark of the list of accounts, then the numbers; or nothing if the caller's mark is void.

local settings, size, mark, new_mark, limit = ARGV[1], ARGV[2], ARGV[3], ARGV[4], tonumber(ARGV[5])
local refused = refusal(settings)
if refused then
  return refused
elseif not numbering_holds(size, mark) then
  return false
end

changed()
local accounts, reply = redis.call('LLEN', key('accounts')), {0, 0}
for index = 6, #ARGV do
  local number = tonumber(redis.call('HGET', key('account_numbers'), ARGV[index]))
  if not number and accounts < limit then
    number, accounts = accounts, redis.call('RPUSH', key('accounts'), ARGV[index])
    redis.call('HSET', key('account_numbers'), ARGV[index], number)
  end
  reply[#reply + 1] = number or -1
end
redis.call('HSETNX', key('account_marks'), accounts, new_mark)
reply[1], reply[2] = accounts, redis.call('HGET', key('account_marks'), accounts)
return reply
