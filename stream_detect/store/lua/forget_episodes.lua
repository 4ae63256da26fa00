-- Delete the resolved episodes whose ids are in ARGV[2] onwards.

local refused = settings_error(ARGV[1])
if refused then
  return refused
end

local episodes, past = key('episodes'), key('past_episodes')
record_change()
for index = 2, #ARGV do
  redis.call('HDEL', episodes, ARGV[index])
  redis.call('ZREM', past, ARGV[index])
end
