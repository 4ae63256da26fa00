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

local CHUNK = MOST_ARGUMENTS / 4 -- HSET takes two arguments for each name, so this is well within the limit.

record_change()
local total, reply = redis.call('LLEN', key('accounts')), {0, 0}
for from = 6, #ARGV, CHUNK do
  local names = {unpack(ARGV, from, math.min(from + CHUNK - 1, #ARGV))}
  local stored = redis.call('HMGET', key('account_numbers'), unpack(names))
  local added, new_names, new_fields = {}, {}, {}
  for index, name in ipairs(names) do
    local number = tonumber(stored[index]) or added[name] -- Two spellings of a code may give the same name.
    if not number and total < limit then
      number, added[name], total = total, total, total + 1
      new_names[#new_names + 1] = name
      new_fields[2 * #new_names - 1], new_fields[2 * #new_names] = name, string.format('%d', number)
    end
    reply[#reply + 1] = number or -1
  end
  if #new_names > 0 then
    redis.call('RPUSH', key('accounts'), unpack(new_names))
    redis.call('HSET', key('account_numbers'), unpack(new_fields))
  end
end
redis.call('HSETNX', key('account_marks'), total, new_tag)
reply[1], reply[2] = total, redis.call('HGET', key('account_marks'), total)
return reply
