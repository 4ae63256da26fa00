-- Put the `wanted` settings in force, if every worker was started with them and all shards have closed the same period.
-- Return 'switched', or else what is awaited: 'workers' or 'shards'.

local settings, wanted, calendar, content = unpack(ARGV, 1, 4)
local refused = settings_error(settings)
if refused then
  return refused
elseif not all_workers_want('wanted_settings', wanted) then
  return 'workers'
end

local least, greatest = closed_periods()
if least < greatest then
  return 'shards'
end

record_change()
redis.call('HSET', META, 'calendar', calendar, 'settings', wanted, 'settings_from', greatest > 0 and greatest + 1 or 0)
redis.call('HSET', key('settings'), 'content', content)
return 'switched'
